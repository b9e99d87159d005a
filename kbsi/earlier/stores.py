"""Taking over the runs that release 0.1 stored.

Its identities included litter and left out a script's imports. It also linked folders into the runs' folders,
and wrote values of any length, and either may have spoilt runs.
"""

from __future__ import annotations

import json
import re
from contextlib import suppress
from itertools import chain, combinations, islice, pairwise
from pathlib import Path

from kbsi.base.errors import counted, listing
from kbsi.simulators.identity import Identity
from kbsi.simulators.placeholders import MOST_CHARACTERS
from kbsi.simulators.store import Store, read_entry
from kbsi.system.fingerprints import fingerprint, is_litter, of_folder

_MOST_LITTER_SETS = 1024
_REMAKE = "To make them again, choose a new results folder with --out, or delete this one."


def adopt_earlier_runs(store: Store, identity: Identity, plan: Path, templates: bool) -> list[str]:
    """Adopts the runs that release 0.1 stored for this simulator, and returns any warnings about them.

    Each folder is adopted once, so each warning is given once. `plan` is the file of the study's last plan,
    and `templates` says that the command has some.
    """
    notices = []
    for folder, record in store.identities().items():
        earlier = record["identity"]
        is_of_release_0_1 = record["kbsi"] is None
        if not is_of_release_0_1 or store.is_adopted(folder) or not _same_simulator(earlier, identity):
            continue
        store.adopt(folder)
        notices += [
            _unseen_imports(folder, earlier, identity),
            _linked_folders(folder, identity, _was_serial(plan)),
            _long_values(folder) if templates else None,
        ]
    return list(dict.fromkeys(filter(None, notices)))


def _was_serial(plan: Path) -> bool:
    """Returns whether that plan had one simulating job at a time."""
    with suppress(OSError, ValueError, KeyError):
        nodes = json.loads(plan.read_bytes())["nodes"].values()
        designs = [node for node in nodes if "batch_size" in node]
        one_kind = len({node["kind"] for node in designs}) == 1
        return one_kind and all(node["batch_size"] >= node["size"] - node["known"] for node in designs)
    return False


def _same_simulator(earlier: dict[str, str], identity: Identity) -> bool:
    earlier = {
        name: part for name, part in earlier.items() if name in identity.parts or not is_litter(Path(name))
    }
    if not set(earlier) <= set(identity.parts) <= {*earlier, *identity.added}:
        return False
    return all(
        part == identity.parts[name] or (name in identity.files and _with_litter(identity.files[name], part))
        for name, part in earlier.items()
    )


def _with_litter(folder: Path, earlier: str) -> bool:
    """Returns whether the folder had this fingerprint, with all of its present litter or some of it."""
    files = {
        path.relative_to(folder): fingerprint(path)
        for path in folder.rglob("*")
        if path.is_file() and not {"__pycache__", ".git"} & set(path.relative_to(folder).parts)
    }
    litter = sorted(filter(is_litter, files), key=lambda path: (folder / path).stat().st_mtime)
    # Most likely the newest of it came after the runs.
    since = chain(
        (litter[k:] for k in range(len(litter), -1, -1)),
        *(combinations(litter, count) for count in range(1, len(litter))),
    )
    return bool(files) and any(
        of_folder({path: part for path, part in files.items() if path not in later}) == earlier
        for later in islice(since, _MOST_LITTER_SETS)
    )


def _unseen_imports(folder: Path, earlier: dict[str, str], identity: Identity) -> str | None:
    """Returns a warning if code that release 0.1 did not watch is newer than its runs."""
    began = (folder / "identity.json").stat().st_mtime
    newer = [
        name
        for name in identity.added
        if name in identity.files and name not in earlier and identity.files[name].stat().st_mtime > began
    ]
    if not newer:
        return None
    return (
        f"Warning: kbsi 0.1 did not watch {listing(newer)}, which the simulator imports and which is newer "
        f"than the stored runs. They are used as they are, and are out of date if it was edited. {_REMAKE}"
    )


def _linked_folders(folder: Path, identity: Identity, serial: bool) -> str | None:
    """Returns a warning if runs may have written to one linked folder at the same time."""
    linked = [name for name, path in identity.files.items() if path.is_dir() and name not in identity.shared]
    if not linked:
        return None
    spans = []
    for path in folder.glob("runs/*/*.json"):
        if (entry := read_entry(path)) and entry.outcome.log:
            # A run began when its links were made, and ended when it was stored.
            links = [each for each in (folder.parents[1] / entry.outcome.log).glob("*") if each.is_symlink()]
            ended = path.stat().st_mtime
            spans.append((min((link.lstat().st_mtime for link in links), default=ended), ended))
    spans.sort()
    overlapped = any(later[0] < earlier[1] for earlier, later in pairwise(spans))
    if len(spans) < 2 or (serial and not overlapped):
        return None
    return (
        f"Warning: kbsi 0.1 linked the folder {listing(linked)} into {counted(len(spans), 'stored run')} "
        "instead of copying it, and they may have run in parallel. If the simulator writes in that folder, "
        "some are spoilt, and hold another run's values; if it only reads there, they are right. They are "
        f"used as they are. {_REMAKE}"
    )


def _long_values(folder: Path) -> str | None:
    """Returns a warning if runs were given values that are too long for a field of fixed width."""
    entries = filter(None, map(read_entry, folder.glob("runs/*/*.json")))
    long = rf"(?=.{{{MOST_CHARACTERS + 1}}})[\d.-]+e.*"  # only a lost exponent changes a value much
    count = sum(any(re.fullmatch(long, repr(value)) for value in entry.inputs.values()) for entry in entries)
    if not count:
        return None
    return (
        f"Warning: kbsi 0.1 wrote values of more than {MOST_CHARACTERS} characters into "
        f"{counted(count, 'stored run')}. Most programs read them correctly, but those with fields of fixed "
        f"width, such as CalculiX, lose the exponent. The runs are used as they are. {_REMAKE}"
    )
