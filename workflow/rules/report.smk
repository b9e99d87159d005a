rule report:
    """Writes a study's result files, with its methods side by side."""
    input:
        lambda wildcards: session.last_analyses(wildcards.study, checkpoints.analyse),
    output:
        # Without `update`, Snakemake would delete whatever has these names, before the job and if it fails.
        report(update("{study}report.html"), category="Reports"),
        [report(update("{study}" + name), category="Tables") for name in TABLES],
        update("{study}result.zip"),
        "{study}work/summary.txt",
    log:
        "{study}work/report.log",
    localrule: session.is_here
    threads: session.analysis_threads
    resources:
        **session.resources(),
    run:
        step(rule, wildcards, threads, resources, log)


rule overview:
    """Writes one page and one table for several studies, or for a sweep."""
    input:
        expand("{study}result.zip", study=session.plans),
    output:
        report(update(session.base + "overview.html"), category="Reports"),
        report(update(session.base + "overview.csv"), category="Tables"),
    log:
        session.base + "work/overview.log",
    localrule: True
    run:
        # Any error is noted for the first study.
        folders = {"base": session.base, "study": next(iter(session.plans))}
        step(rule, folders, threads, resources, log)
