"""The record of one version of a simulator, which its folder in the store keeps as identity.json."""

from __future__ import annotations

import json
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from kbsi.simulators.identity import MISSING, Identity, Use, is_script
from kbsi.simulators.outcomes import REVISION
from kbsi.system.archive import write_text
from kbsi.system.fingerprints import fingerprint
from kbsi.system.records import from_state, to_state
from kbsi.version import FORMAT

RECORD = "identity.json"


@dataclass
class Version:
    identity: dict[str, str] = field(default_factory=dict)  # the declared parts
    used: dict[str, Use] = field(default_factory=dict)
    kept: list[dict[str, str]] = field(default_factory=list)  # earlier contents that give the same results
    started: float = 0.0  # when a study last ran with it
    revision: int = 0  # of the rules by which its runs were read
    kbsi: str | None = None  # the release that began it
    format: int = FORMAT

    @staticmethod
    def read(folder: Path) -> Version:
        """Returns a folder's record. A damaged one is empty, and so differs from any simulator."""
        with suppress(FileNotFoundError, ValueError, TypeError):
            return from_state(Version, json.loads((folder / RECORD).read_bytes()))
        return Version()

    def write(self, folder: Path) -> None:
        write_text(folder / RECORD, json.dumps(to_state(self), indent=1), durable=True)

    def counted(self, identity: Identity) -> dict[str, Use]:
        return {name: use for name, use in self.used.items() if identity.counts(name, use.path)}

    def compared(self, identity: Identity) -> tuple[dict[str, str], dict[str, str]]:
        """Returns the content of each part as it is recorded, and as it is now."""
        watched = {
            name: use
            for name, use in self.used.items()
            if use.content and (name in identity.parts or identity.counts(name, use.path))
        }
        recorded = {name: use.content for name, use in watched.items()}
        present = {name: identity.content_of(name, use) for name, use in watched.items()}
        return recorded | self.identity, present | identity.parts

    def changes(self, identity: Identity) -> list[str]:
        """Returns the names of the parts that have changed, unless that change is known to alter nothing."""
        recorded, present = self.compared(identity)
        changed = {name for name, _ in recorded.items() ^ present.items()}
        return [] if present in self.kept else sorted(changed)

    def accept(self, identity: Identity) -> None:
        """Records that the runs are those of the simulator as it is now."""
        recorded, present = self.compared(identity)
        if self.identity and recorded != present and recorded not in self.kept:
            self.kept.append(recorded)
        self.identity = identity.parts
        self.used = {
            name: use._replace(content=present.get(name, use.content))
            for name, use in self.used.items()
            if name not in identity.parts and present.get(name) != MISSING
        }
        # What has appeared since this simulator began to run is its own work, until a run shows otherwise.
        has_run = self.revision == REVISION and recorded == present  # an earlier release watched less
        for name, path in identity.named.items():
            if name not in self.used and identity.counts(name, path):
                # Only a script or a program is sure to be no output.
                is_code = is_script(path) or (os.access(path, os.X_OK) and not path.suffix)
                self.used[name] = Use(path, "" if has_run and not is_code else fingerprint(path), is_code)
