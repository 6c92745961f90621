"""All that decides a length: counts and settings go in, and a length or a reason code comes out.

It imports only NumPy, SciPy and the standard library. It reads no file and writes no sentence. Read it in this order,
beside docs/formulas.md, docs/renyi.md and docs/receivers-proof.md:

    inputs, reasons         what goes in and what comes out
    accountant              the decision, from start to finish
    leakage                 what error correction and a hold-off cost
    length, formulas        every bound but renyi, assembled from the steps below
    decoy, photons          single photons, from the decoy counts
    concentration, kl       how far a count may lie from its expectation
    sampling, hypergeometric    from test errors to the phase error
    renyi/                  the checker of a certificate
    receivers/              the same for a stated receiver
    checks, mixture, binomial   counts that contradict the settings
"""
