"""The names that versions 0.1 and 0.2 made public. Each must stay importable from the same place."""

from importlib import import_module

import pytest

RELEASED = {
    "qkdpost": "Config ConfigError InputError Processor QkdpostError Record Result Results "
    "ResultReader Sender StreamError plan process_file read_results secure_length toeplitz_hash",
    "qkdpost.amplify": "Amplification BlockLeakage Key KeyEntry KeyEvent KeyMaker KeyMatcher KeyStore KeyTotals "
    "check_result export_keys make_keys match_keys read_bits take_keys toeplitz_hash withdraw_keys",
    "qkdpost.bounds": "FORMULAS Assessment Judge",
    "qkdpost.config": "BASES Basis Block Config ConfigLike PartialConfig Protocol Security",
    "qkdpost.intake": "Memory read_table",
    "qkdpost.intake.messages": "Contents MessageIntake MessageTable Taken rows_in",
    "qkdpost.intake.totals": "Totals intervals",
    "qkdpost.model.screening": "screen",
    "qkdpost.reporting": "report_page",
    "qkdpost.saved": "read_results",
    "qkdpost.model": "BASES Basis Block Config ConfigError Counts InputError "
    "PartialConfig Protocol QkdpostError Record Result Security Settings StreamError",
    "qkdpost.output.report": "render_report",
    "qkdpost.pipeline": "FileRun Processor process_file secure_length",
    "qkdpost.planning": "FittedRun Plan plan planned_config simulate sweep variants",
    "qkdpost.readers": "Memory embedded_config read",
    "qkdpost.stream": "ResultReader Sender Service",
    "qkdpost.output.run_file": "write_run",
}


@pytest.mark.parametrize("package", RELEASED)
def test_released_names_still_import(package):
    module = import_module(package)
    assert [name for name in RELEASED[package].split() if not hasattr(module, name)] == []
