"""A record of what a finished folder was made from, so that "nothing to do" needs no heavy import."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from kbsi.fingerprints import fingerprint
from kbsi.pipeline.plan import WORK
from kbsi.pipeline.session import Session
from kbsi.version import __version__

_NAME = "receipt.json"


def _receipt(request: Any, sources: list[str], targets: list[Path]) -> dict[str, Any]:
    return {
        "version": __version__,
        "request": request,
        "sources": {source: fingerprint(Path(source)) for source in sources},
        "results": [target.stat().st_mtime_ns for target in targets],
    }


def draft_receipt(request: Any, sources: list[Path]) -> dict[str, Any]:
    """Made before the jobs start, since the user may edit a file while they run."""
    return _receipt(request, [str(source.resolve()) for source in sources], [])


def write_receipt(session: Session, draft: dict[str, Any]) -> None:
    times = _receipt(None, [], [session.root / target for target in session.targets])["results"]
    (session.root / WORK / _NAME).write_text(json.dumps(draft | {"results": times}))


def cancel_receipt(root: Path) -> None:
    (root / WORK / _NAME).unlink(missing_ok=True)


def is_up_to_date(root: Path, request: Any) -> bool:
    try:
        receipt = json.loads((root / WORK / _NAME).read_bytes())
        return bool(
            receipt
            == _receipt(
                request, list(receipt["sources"]), [root / name for name in Session("", root).targets]
            )
        )
    except (OSError, ValueError):
        return False
