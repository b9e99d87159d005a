"""How Snakemake is started: on this machine or on a cluster, as the options and profiles say."""

from __future__ import annotations

import hashlib
import io
import os
import re
import shutil
import sys
from collections.abc import Sequence
from contextlib import chdir, redirect_stderr
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kbsi.base.errors import InputError
from kbsi.pipeline.plan import bundled
from kbsi.pipeline.site import Site
from kbsi.system.machine import available_cores

_LOGIN_CORES = 2
_DRY_RUN = {"-n", "--dry-run", "--dryrun"}
# With these, Snakemake answers a question and runs no job.
_QUESTIONS = {
    *_DRY_RUN,
    "--dag",
    "--rulegraph",
    "--summary",
    "--report",
    "--lint",
    "--list-rules",
    "-h",
    "--help",
}
_SITE_RESOURCES = ("slurm_partition", "slurm_account", "runtime", "cluster", "clusters", "slurm_cluster")


@dataclass(frozen=True)
class Launch:
    cores: int | None = None
    profile: str | None = None
    verbose: bool = False
    options: tuple[str, ...] = ()  # for Snakemake
    # Once it is resolved:
    site: Site = Site(None)  # noqa: RUF009 (it is frozen)
    profiles: tuple[str, ...] = ()
    most_jobs: int | None = None

    @property
    def is_question(self) -> bool:
        """Returns whether the options only ask Snakemake something, as a dry run does, and run no job."""
        return bool(_QUESTIONS & set(self.options))

    @property
    def is_dry_run(self) -> bool:
        return bool(_DRY_RUN & set(self.options))

    def resolved(self, root: Path) -> Launch:
        """Returns the launch with its site, cores and profiles, as Snakemake will settle them.

        They follow from its options, its profiles and SNAKEMAKE_PROFILE.
        """
        named_later = any(option.partition("=")[0] == "--profile" for option in self.options)
        name = self.profile or (None if named_later else os.environ.get("SNAKEMAKE_PROFILE"))
        profiles = [_find_profile(name)] if name and name != "none" else []
        if not (profiles or self.options) or {"-h", "--help"} & set(self.options):
            cores = self.cores or available_cores()
            return replace(self, cores=cores, site=Site(cores), profiles=("none",))
        root.mkdir(parents=True, exist_ok=True)
        settings = snakemake_settings([*_profile_options(profiles), *self.options], root)
        if settings.executor == "slurm":  # a user's own profile need give only what differs from kbsi's
            profiles.insert(0, _slurm_profile())
            settings = snakemake_settings([*_profile_options(profiles), *self.options], root)
        launch = replace(self, profiles=tuple(dict.fromkeys(profiles)))
        if is_local(settings):
            cores = self.cores or (settings.cores if isinstance(settings.cores, int) else available_cores())
            return replace(launch, cores=cores, site=Site(cores))
        _check_cluster(settings.executor, root)
        slurm_name = _job_name(root, settings) if settings.executor == "slurm" else ""
        site = Site(None, slurm_name, _defaults(settings))
        cores = self.cores or settings.local_cores or min(_LOGIN_CORES, available_cores())
        return replace(launch, cores=cores, site=site, most_jobs=settings.jobs)

    def command(self, targets: Sequence[str] = (), other_jobs: int = 0) -> list[str]:
        """Returns the command that starts Snakemake.

        `other_jobs` is the number of an earlier Snakemake's jobs that are still in the queue.
        """
        command = [sys.executable, "-P", "-m", "snakemake", *targets]
        command += ["--snakefile", str(bundled("Snakefile")), *_profile_options(self.profiles)]
        command += ["--cores" if self.site.cores else "--local-cores", str(self.cores)]
        # kbsi names files by their content and writes them whole, and its own lock needs no unlocking.
        command += ["--rerun-triggers", "mtime", "--nolock"]
        if {"--rerun-incomplete", "--ri"}.isdisjoint(self.options):
            command.append("--ignore-incomplete")
        command += ["--config", "prepared=1", "--keep-going", "--scheduler", "greedy", *self.options]
        if self.site.slurm_name:
            # On Slurm kbsi itself submits a job again, for only the runs that are left.
            command += ["--slurm-jobname-prefix", self.site.slurm_name, "--retries", "0"]
        if other_jobs and self.most_jobs:
            command += ["--jobs", str(max(1, self.most_jobs - other_jobs))]
        return command


def snakemake_settings(arguments: list[str], folder: Path) -> Any:
    """Returns the settings that Snakemake's own parser makes of these arguments, in that folder."""
    from snakemake.cli import parse_args

    said = io.StringIO()
    try:
        with chdir(folder), redirect_stderr(said):
            return parse_args([*arguments, "--snakefile", str(bundled("Snakefile"))])[1]
    except (Exception, SystemExit) as error:
        reason = re.split("[Ee]rror: ", said.getvalue())[-1] if isinstance(error, SystemExit) else str(error)
        raise InputError(
            f"Snakemake refused its options or its profile: {' '.join(reason.split())}"
        ) from None


def is_local(settings: Any) -> bool:
    return settings.executor in (None, "local", "dryrun", "touch")


def _slurm_profile() -> str:
    return str(bundled("workflow") / "profiles" / "slurm")


def _find_profile(name: str) -> str:
    """Returns a profile's folder, looked for as Snakemake would from where kbsi was started."""
    from snakemake.cli import get_profile_dir

    if found := get_profile_dir(name):
        return str(found[1].resolve())
    if name == "slurm":
        return _slurm_profile()
    raise InputError(
        f"There is no Snakemake profile '{name}'. Give slurm, or a folder that holds a config.yaml."
    )


def _profile_options(profiles: Sequence[str]) -> list[str]:
    return [word for profile in profiles for word in ("--profile", profile)]


def _check_cluster(executor: str, root: Path) -> None:
    if executor == "slurm" and not shutil.which("sbatch"):
        raise InputError(
            "The jobs are to run on Slurm, but sbatch was not found. Start kbsi on a login node."
        )
    if re.search(r"""[$`"'\\\n]""", str(root.resolve())):  # cluster executors pass this path through a shell
        raise InputError(
            "On a cluster, the results folder's path may not hold quotes, $ or backslashes: "
            f"{root.resolve()}. Choose another with --out."
        )


def _job_name(root: Path, settings: Any) -> str:
    """Returns the prefix of the Slurm jobs' names.

    It is the same at every start, so that kbsi finds the jobs that an earlier start left.
    """
    own = settings.slurm_jobname_prefix
    folder = hashlib.sha256(os.fsencode(root.resolve())).hexdigest()[:8]
    return f"{own[:40] if own and isinstance(own, str) else 'kbsi'}-{folder}"


def _defaults(settings: Any) -> dict[str, Any]:
    """Returns those of the site's default resources that are constants, and not formulas."""
    found = {}
    for key, resource in dict(settings.default_resources or {}).items():
        value = resource.raw if resource.is_evaluable() else resource.value
        if (
            key in _SITE_RESOURCES
            and value is not None
            and re.fullmatch(r"""['"]?[\w.,@-]+['"]?""", str(value))
        ):
            found[key] = value.strip("'\"") if isinstance(value, str) else value
    return found
