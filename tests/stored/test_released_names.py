"""The names that version 0.1 made public. Each must stay importable from the same place."""

from importlib import import_module

import pytest

RELEASED = {
    "qkdpost": "Config ConfigError InputError Processor QkdpostError Record Result "
    "ResultReader Sender StreamError plan process_file read_results secure_length toeplitz_hash",
    "qkdpost.amplify": "Amplification check_result read_bits toeplitz_hash",
    "qkdpost.bounds": "FORMULAS Assessment Judge",
    "qkdpost.model": "BASES Basis Block Config ConfigError Counts InputError "
    "PartialConfig Protocol QkdpostError Record Result Security Settings StreamError",
    "qkdpost.output.report": "render_report",
    "qkdpost.pipeline": "FileRun Processor process_file secure_length",
    "qkdpost.planning": "FittedRun plan simulate sweep variants",
    "qkdpost.readers": "Memory embedded_config read",
    "qkdpost.stream": "ResultReader Sender Service",
    "qkdpost.output.run_file": "write_run",
}


@pytest.mark.parametrize("package", RELEASED)
def test_released_names_still_import(package):
    module = import_module(package)
    assert [name for name in RELEASED[package].split() if not hasattr(module, name)] == []
