# kbsi's pipeline: design, simulate, fit, indices, aggregate, report.
# `snakemake --cores 2` runs the studies that config/config.yaml lists. `kbsi run STUDY` runs one, anywhere.

import re
from pathlib import Path

from kbsi.pipeline.plan import TABLES
from kbsi.pipeline.session import STEP, session_for


configfile: Path(workflow.basedir) / "config" / "config.yaml"


# Validates every study, before any job.
session = session_for(config, workflow)


wildcard_constraints:
    prefix="|".join(map(re.escape, session.prefixes)) or ".{0}",
    work="|".join(map(re.escape, session.plans)),
    key="[0-9a-f]{16}",
    start=r"\d+",
    stop=r"\d+",
    runs=r"\d+",
    number=r"\d+",


include: "workflow/rules/design.smk"
include: "workflow/rules/simulate.smk"
include: "workflow/rules/fit.smk"
include: "workflow/rules/indices.smk"
include: "workflow/rules/aggregate.smk"
include: "workflow/rules/report.smk"


rule all:
    default_target: True
    input:
        session.targets,
