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
from kbsi.pipeline.plan import Site, bundled
from kbsi.system.machine import available_cores

_LOGIN_CORES = 2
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
    profiles: tuple[str, ...] = ()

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
        named_later = any(option.partition("=")[0] == "--profile" for option in self.options)
        name = self.profile or (None if named_later else os.environ.get("SNAKEMAKE_PROFILE"))
        profiles = [_find_profile(name)] if name and name != "none" else []
        if not (profiles or self.options) or {"-h", "--help"} & set(self.options):
            cores = self.cores or available_cores()
            return replace(self, cores=cores, site=Site(cores), profiles=("none",))
        root.mkdir(parents=True, exist_ok=True)
        settings = _settings([*_profile_options(profiles), *self.options], root)
        if settings.executor == "slurm":  # a user's own profile need give only what differs from kbsi's
            profiles.insert(0, _slurm_profile())
            settings = _settings([*_profile_options(profiles), *self.options], root)
        launch = replace(self, profiles=tuple(dict.fromkeys(profiles)))
        if settings.executor in (None, "local", "dryrun", "touch"):
            cores = self.cores or (settings.cores if isinstance(settings.cores, int) else available_cores())
            return replace(launch, cores=cores, site=Site(cores))
        _check_cluster(settings.executor, root)
        slurm_name = _job_name(root, settings) if settings.executor == "slurm" else ""
        site = Site(None, slurm_name, _defaults(settings))
        cores = self.cores or settings.local_cores or min(_LOGIN_CORES, available_cores())
        return replace(launch, cores=cores, site=site)

    def command(self, targets: Sequence[str] = ()) -> list[str]:
        """Returns the command that starts Snakemake."""
        command = [sys.executable, "-P", "-m", "snakemake", *targets]
        command += ["--snakefile", str(bundled("Snakefile")), *_profile_options(self.profiles)]
        command += ["--cores" if self.site.cores else "--local-cores", str(self.cores)]
        # kbsi removes stale outputs itself and writes files whole, and its own lock needs no unlocking.
        command += ["--rerun-triggers", "mtime", "--nolock"]
        command.append("--force-use-threads")  # or each step would start another Snakemake
        if {"--rerun-incomplete", "--ri"}.isdisjoint(self.options):
            command.append("--ignore-incomplete")
        command += ["--config", "prepared=1", "--keep-going", "--scheduler", "greedy", *self.options]
        if self.site.slurm_name:
            # On Slurm kbsi itself submits a job again, for only the runs that are left.
            command += ["--slurm-jobname-prefix", self.site.slurm_name, "--retries", "0"]
        return command


def _settings(arguments: list[str], folder: Path) -> Any:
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
    resources = dict(settings.default_resources or {})
    given = {
        key: resource.raw if resource.is_evaluable() else resource.value
        for key, resource in resources.items()
    }
    given |= {key: vars(settings).get(key) for key in ("slurm_qos", "slurm_reservation")}
    return {
        key: value.strip("'\"") if isinstance(value, str) else value
        for key, value in given.items()
        if _SITE_RESOURCES.fullmatch(key) and value and re.fullmatch(r"""['"]?[\w.,@-]+['"]?""", str(value))
    }
