"""The JSON Schemas in schemas/. Regenerate them with `python -m qkdpost.model.schemas schemas`."""

import json
import sys
from pathlib import Path

from pydantic import BaseModel

from qkdpost.config import Config
from qkdpost.model import Record, Result

_DOCUMENTS: dict[str, type[BaseModel]] = {"config": Config, "record": Record, "result": Result}


def schema_files() -> dict[str, str]:
    """Each file's name and text."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    files = {}
    for name, model in _DOCUMENTS.items():
        schema = dialect | model.model_json_schema()
        schema["description"] = schema["description"].partition("\n\n")[0]  # the rest is about Python
        files[f"{name}.schema.json"] = json.dumps(schema, indent=2) + "\n"
    return files


if __name__ == "__main__":
    for filename, text in schema_files().items():
        Path(sys.argv[1], filename).write_text(text, encoding="utf-8", newline="\n")
