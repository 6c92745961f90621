"""Error correction, as two parties that exchange messages. Every bit that it discloses is counted."""

from qkdpost.reconcile.parties import Corrector, Responder
from qkdpost.reconcile.together import Reconciled, reconcile

__all__ = ["Corrector", "Reconciled", "Responder", "reconcile"]
