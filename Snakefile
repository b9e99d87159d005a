# kbsi's pipeline. Each round of each method is design, simulate, analyse. Then comes the report.
# `snakemake --cores 2` runs the studies that config/config.yaml lists. `kbsi run STUDY` runs one, anywhere.

import re
from pathlib import Path

from kbsi.pipeline.plan import TABLES
from kbsi.pipeline.snakefile import session_for, step


configfile: Path(workflow.basedir) / "config" / "config.yaml"


# Validates every study, and counts the runs that its store lacks.
session = session_for(config, workflow)
ROUND = "{study}work/{method}-round-{round}/"


wildcard_constraints:
    study="|".join(map(re.escape, session.plans)) or ".{0}",
    method="[^/]+",
    round=r"\d+",


include: "workflow/rules/rounds.smk"
include: "workflow/rules/report.smk"


rule all:
    default_target: True
    input:
        session.targets,
