import json
import re
import tomllib

import jsonschema
import pytest

from qkdpost import Config, ConfigError, secure_length
from qkdpost.cli.init import TEMPLATE
from qkdpost.model.schemas import schema_files
from tests.support import PROTOCOL, PROTOCOL_TOML, ROOT, make_config, make_records


@pytest.mark.slow
def test_the_committed_schemas_are_current():
    for name, text in schema_files().items():
        assert (ROOT / "schemas" / name).read_text("utf-8") == text, "run: python -m qkdpost.model.schemas schemas"


@pytest.mark.slow
def test_documents_fit_their_schemas():
    schemas = {name.split(".")[0]: json.loads(text) for name, text in schema_files().items()}
    (record,) = make_records(1, pulses=10**9)
    jsonschema.validate(tomllib.loads(TEMPLATE.read_text("utf-8")), schemas["config"])
    jsonschema.validate(record, schemas["record"])
    jsonschema.validate(secure_length(record, make_config()).model_dump(mode="json"), schemas["result"])
    record["X"]["errors"][0] = -1
    with pytest.raises(jsonschema.ValidationError, match="minimum"):
        jsonschema.validate(record, schemas["record"])


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"securty": {}}, "unknown key 'securty'. Did you mean 'security'?"),
        ({"security": {"epsilon_sec": 1e-9}}, "security: unknown key 'epsilon_sec'. Did you mean 'eps_sec'?"),
        ({"security": {"eps_sec": 1e-9, "kappa": 1e-15}}, "not both"),
        ({"security": {"eps_sec": 1}}, "security.eps_sec: should be less than 1"),
        ({"security": {"eps_sec": float("nan")}}, "finite"),
        ({"security": {"ec_efficiency": 0.95}}, "security.ec_efficiency"),
        ({"security": {"kappa": 1e-15, "accounting": "variable-length"}}, "needs a fixed eps_sec"),
        ({"block": {"sifted_bits": 1, "pulses": 1}}, "not both"),
        ({"block": {"sifted_bits": 0}}, "block.sifted_bits"),
        ({"block": {"sifted_bits": True}}, "True is not a number"),
        ({"protocol": PROTOCOL | {"probabilities": [0.6, 0.28, 0.11]}}, "must sum to 1, but these sum to 0.99"),
        ({"protocol": PROTOCOL | {"probabilities": [60, 28, 12]}}, "60 is not a probability"),
        ({"protocol": PROTOCOL | {"probabilities": [0.5, 0.5]}}, "3 intensities but 2 probabilities"),
        ({"protocol": PROTOCOL | {"intensities": [0.5, 0.5, 0]}}, "0.5 appears twice"),
        ({"protocol": PROTOCOL | {"intensities": [0.5, 0.1, -0.001]}}, "not a mean photon number"),
        ({"protocol": {"intensities": [0.5, 0], "probabilities": [0.5, 0.5]}}, "both must be above 0"),
        ({"protocol": PROTOCOL | {"labels": ["a", "A", "b"]}}, "3 different names"),
        ({"protocol": {"X": PROTOCOL}}, "intensities is missing"),
    ],
)
def test_bad_settings_are_refused_with_place_and_cause(sections, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        make_config(**sections)


@pytest.mark.parametrize("typed", [[0.333] * 3, [0.33] * 3, [0.667, 0.167, 0.167]])
def test_rounded_probabilities_are_normalised_once_with_a_note(typed, caplog):
    config = make_config(protocol=PROTOCOL | {"probabilities": typed})
    assert config.protocol.probabilities == pytest.approx([p / sum(typed) for p in typed], rel=1e-15)
    assert Config.parse(config.portable()).protocol == config.protocol
    assert caplog.text.count("normalised") == 1


def test_labels_follow_falling_intensity():
    protocol = make_config(protocol=PROTOCOL | {"intensities": [0.1, 0, 0.4]}).protocol
    assert protocol.labels_of("X") == ["decoy", "vacuum", "signal"]


def test_paths_are_relative_to_the_config(tmp_path):
    path = tmp_path / "link.toml"
    path.write_text(PROTOCOL_TOML + "[block]\nsifted_bits = 1e7\n")
    assert Config.load(path).stream.journal == tmp_path / "link.sqlite"
    assert Config.load(path).block.sifted_bits == 10**7
    path.write_text(PROTOCOL_TOML + '[stream]\njournal = "data/a.sqlite"\n')
    assert Config.load(path).stream.journal == tmp_path / "data/a.sqlite"
