"""How Snakemake is started: on this machine or on a cluster, as the options and profiles say."""

from __future__ import annotations

import hashlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import chdir, closing, contextmanager, redirect_stderr, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kbsi.base.errors import InputError
from kbsi.pipeline.plan import WORK, Site, bundled
from kbsi.system.machine import available_cores
from kbsi.system.watchdog import Watchdog

LOG = f"{WORK}/snakemake.log"
_LOGIN_CORES = 2
# macOS's libraries break in a forked process. The fork server's socket lies in the temporary folder, and its
# path may have 107 bytes.
_CAN_FORK = sys.platform == "linux" and len(tempfile.gettempdirb()) < 70
# kbsi removes stale outputs itself and writes files whole, and its own lock needs no unlocking. Without
# threads, each step would start another Snakemake.
_OPTIONS = "--rerun-triggers=mtime", "--nolock", "--force-use-threads", "--keep-going", "--scheduler=greedy"
_SNAKEFILE = "--snakefile", str(bundled("Snakefile"))
_SLURM_PROFILE = str(bundled("workflow/profiles/slurm"))
_DRY_RUN = re.compile("-n|--dry-?run")
# With these, Snakemake answers a question and runs no job.
_QUESTION = re.compile("-n|-h|--(dry-?run|dag|rulegraph|filegraph|summary|report|lint|list-rules|help)")
_SITE_RESOURCES = re.compile(r"(slurm_)?(partition|account|runtime|clusters?|qos|reservation|constraint)")


@dataclass(frozen=True)
class Launch:
    cores: int | None = None
    profile: str | None = None
    verbose: bool = False
    options: tuple[str, ...] = ()  # for Snakemake
    # Once it is resolved:
    site: Site = Site(None)  # noqa: RUF009 (it is frozen)
    profiles: tuple[str, ...] = ("--profile", "none")  # as options

    @property
    def is_question(self) -> bool:
        """Returns whether the options only ask Snakemake something, as a dry run does, and run no job."""
        return any(map(_QUESTION.fullmatch, self.options))

    @property
    def is_dry_run(self) -> bool:
        return any(map(_DRY_RUN.fullmatch, self.options))

    def resolved(self, root: Path) -> Launch:
        """Returns the launch with its site, cores and profiles, as Snakemake will settle them.

        They follow from its options, its profiles and SNAKEMAKE_PROFILE.
        """
        named_later = "--profile" in " ".join(self.options)
        name = self.profile or ("none" if named_later else os.environ.get("SNAKEMAKE_PROFILE") or "none")
        profiles: tuple[str, ...] = () if name == "none" else ("--profile", _find_profile(name))
        cores = self.cores or available_cores()
        if not (profiles or self.options) or {"-h", "--help"} & set(self.options):
            return replace(self, cores=cores, site=Site(cores))  # without Snakemake's imports
        settings = _settings(root, *profiles, *self.options)
        if settings.executor == "slurm" and _SLURM_PROFILE not in profiles:
            profiles = "--profile", _SLURM_PROFILE, *profiles  # a user's own need give only what differs
            settings = _settings(root, *profiles, *self.options)
        if settings.executor in (None, "local", "dryrun", "touch"):
            cores = self.cores or (settings.cores if isinstance(settings.cores, int) else cores)
            site = Site(cores)
        else:
            cores = self.cores or settings.local_cores or min(_LOGIN_CORES, cores)
            site = _cluster(settings, root.resolve())
        return replace(self, cores=cores, site=site, profiles=profiles)

    @contextmanager
    def started(self, root: Path, targets: Sequence[str] = ()) -> Iterator[subprocess.Popen[bytes]]:
        """Starts Snakemake, and kills it at the end of the block. Its jobs on a cluster then go on."""
        module = "kbsi.pipeline" if _CAN_FORK and self.site.cores and not self.is_question else "snakemake"
        command = [sys.executable, "-P", "-m", module, *targets, *_SNAKEFILE, *self.profiles]
        command += "--cores" if self.site.cores else "--local-cores", str(self.cores)
        if {"--rerun-incomplete", "--ri"}.isdisjoint(self.options):
            command.append("--ignore-incomplete")
        command += "--config", "prepared=1", *_OPTIONS, *self.options
        if self.site.slurm_name:
            # On Slurm kbsi itself submits a job again, for only the runs that are left.
            command += f"--slurm-jobname-prefix={self.site.slurm_name}", "--retries=0"
        with (root / LOG).open("ab") as log, closing(Watchdog(grace=0)) as watchdog:
            stream = None if self.verbose or self.is_question else log
            with watchdog.started(
                command, cwd=root, env=_environment(root), stdout=stream, stderr=stream
            ) as process:
                yield process


def _environment(root: Path) -> dict[str, str] | None:
    """Returns one with Snakemake's cache in the work folder, or None if the user's can be written to."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snakemake")
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
    if os.access(cache, os.W_OK):
        return None
    return os.environ | {"XDG_CACHE_HOME": str(root.resolve() / WORK / "cache")}


def _settings(folder: Path, *arguments: str) -> Any:
    """Returns the settings that Snakemake's own parser makes of these arguments, in that folder."""
    from snakemake.cli import parse_args

    folder.mkdir(parents=True, exist_ok=True)
    said = io.StringIO()
    try:
        with chdir(folder), redirect_stderr(said):
            return parse_args([*arguments, *_SNAKEFILE])[1]
    except (Exception, SystemExit) as error:
        reason = re.split("[Ee]rror: ", said.getvalue())[-1] if isinstance(error, SystemExit) else str(error)
        raise InputError(
            f"Snakemake refused its options or its profile: {' '.join(reason.split())}"
        ) from None


def _find_profile(name: str) -> str:
    """Returns a profile's folder, looked for as Snakemake would from where kbsi was started."""
    from snakemake.cli import get_profile_dir

    if found := get_profile_dir(name):
        return str(found[1].resolve())
    if name == "slurm":
        return _SLURM_PROFILE
    raise InputError(
        f"There is no Snakemake profile '{name}'. Give slurm, or a folder that holds a config.yaml."
    )


def _cluster(settings: Any, root: Path) -> Site:
    if re.search(r"""[$`"'\\\n]""", str(root)):  # cluster executors pass this path through a shell
        raise InputError(
            f"On a cluster, the results folder's path may not hold quotes, $ or backslashes: {root}. Choose "
            "another with --out."
        )
    if settings.executor != "slurm":
        return Site(None, "", _defaults(settings))
    if not shutil.which("sbatch"):
        raise InputError(
            "The jobs are to run on Slurm, but sbatch was not found. Start kbsi on a login node."
        )
    # The jobs' name is the same at every start, so that kbsi finds those that an earlier start left.
    prefix = settings.slurm_jobname_prefix if isinstance(settings.slurm_jobname_prefix, str) else ""
    folder = hashlib.sha256(bytes(root)).hexdigest()
    return Site(None, f"{prefix[:40] or 'kbsi'}-{folder[:8]}", _defaults(settings))


def _defaults(settings: Any) -> dict[str, Any]:
    """Returns those of the site's default resources that are constants, and not formulas."""
    given = {key: vars(settings).get(key) for key in ("slurm_qos", "slurm_reservation")}
    for key, resource in dict(settings.default_resources or {}).items():
        given[key] = str(resource.raw).strip("'\"") if resource.is_evaluable() else resource.value
    return {
        key: value
        for key, value in given.items()
        if _SITE_RESOURCES.fullmatch(key) and value and re.fullmatch(r"[\w.,@-]+", str(value))
    }
