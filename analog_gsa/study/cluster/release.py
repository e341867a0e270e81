"""Which code this process runs. A version number does not tell two checkouts apart."""

import hashlib
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
_UNUSED_BY_WORKERS = {"api", "cli", "programming", "report", "tables", "_bundled"}


def _digests() -> dict[str, str]:
    digests = {}
    for path in _PACKAGE.rglob("*.py"):
        module = path.relative_to(_PACKAGE).with_suffix("").parts
        importable = all(part.isidentifier() for part in module)  # unlike an editor's backups
        if importable and module[0] not in _UNUSED_BY_WORKERS:
            code = path.read_bytes().replace(b"\r\n", b"\n")
            digests["/".join(module) + ".py"] = hashlib.sha256(code).hexdigest()[:16]
    return digests


CODE = _digests()
"""A hash of each source file, taken at import: an upgrade does not reach a running process."""
