"""The manifest of a resumable folder: which full model its results belong to, and their digests."""

import json
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from fem_lagrom.core.storage.files import DAMAGE, check_header, write_text
from fem_lagrom.core.storage.seals import json_digest
from fem_lagrom.study.folder.ownership import StoredFile, in_the_way


class FinishedModel(BaseModel):
    """The model with which `fem-lagrom reduce` ended."""

    model: str  # The identity of the model's file.
    meets_tolerance: bool


class Manifest(BaseModel):
    """The content of study.json, or of reduction.json.

    Attributes:
        identity: All that the runs of the full model depend on.
        scoring: Probes of the energy and the quantities, on which reduced results depend too.
        files: The digests that each document may have. There are two while it is being replaced.
        made_from: The inputs of each document.
        notes: What a reader of the report should know of the stored results.
        adopted: The files that record no origin of their own, as they were when we first saw them.
    """

    format: str
    format_version: int
    case: str
    libraries: str
    identity: dict[str, Any]
    scoring: dict[str, Any]
    files: dict[str, list[str]] = {}
    made_from: dict[str, Any] = {}
    notes: list[str] = []
    adopted: dict[str, StoredFile] = {}
    outcome: FinishedModel | None = None

    def write(self, path: Path) -> None:
        verified_content(path)  # The user may have edited the file since we read it.
        content = self.model_dump()
        write_text(path, json.dumps(content | {"digest": json_digest(content)}, indent=1))


def verified_content(path: Path) -> dict[str, Any] | None:
    """Return the JSON of a manifest of any version, if there is one. An edited one is refused."""
    if not path.exists():
        return None
    try:
        content = json.loads(path.read_bytes())
        kind = {"fem-lagrom study": "study", "fem-lagrom reduction": "reduction"}[content["format"]]
    except (*DAMAGE, RecursionError):
        raise in_the_way(path.parent, [path.name]) from None
    check_header(content, kind, path)
    is_sealed = content["format_version"] >= 3 or "digest" in content
    if is_sealed and content.pop("digest", None) != json_digest(content):
        raise in_the_way(path.parent, [path.name])
    return content
