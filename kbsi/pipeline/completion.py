"""A record of what a finished folder was made from, so that "nothing to do" needs no heavy import."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

from kbsi.pipeline.plan import WORK
from kbsi.pipeline.session import Session
from kbsi.simulators.versions import Version
from kbsi.system.fingerprints import fingerprint
from kbsi.version import __version__

_NAME = "completion.json"


def _record(request: Any, sources: list[str], targets: list[Path]) -> dict[str, Any]:
    return {
        "version": [__version__, sys.executable],
        "request": request,
        "sources": {source: fingerprint(Path(source)) for source in sources},
        "results": [target.stat().st_mtime_ns for target in targets],
    }


def draft(request: Any, sources: list[Path]) -> dict[str, Any]:
    """Returns the record without its results.

    It is made before the jobs start, since the user may edit a file while they run.
    """
    return _record(request, [str(source.resolve()) for source in sources], [])


def write(session: Session, draft: dict[str, Any]) -> None:
    times = _record(None, [], [session.root / target for target in session.targets])["results"]
    (session.root / WORK / _NAME).write_text(json.dumps(draft | {"results": times}))


def remove(root: Path) -> None:
    (root / WORK / _NAME).unlink(missing_ok=True)


def is_up_to_date(root: Path, request: Any) -> bool:
    try:
        record = json.loads((root / WORK / _NAME).read_bytes())
        sources = list(record["sources"])
        session = Session("", root)
        if record != _record(request, sources, [root / name for name in session.targets]):
            return False
        identities = [plan.identity for plan in session.plans.values() if plan.simulates]
        return not any(Version.read(identity.store).changes(identity) for identity in identities)
    except (OSError, ValueError):
        return False
