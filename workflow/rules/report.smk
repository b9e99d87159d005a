rule report:
    input:
        "{prefix}result.zip",
    output:
        report(update("{prefix}report.html"), category="Reports"),
    log:
        "{prefix}work/report.log",
    localrule: session.light
    threads: session.report_threads
    resources:
        **session.for_analysis,
    shell:
        "{STEP} report {output:q} {threads} > {log:q} 2>&1"


rule overview:
    """Writes one page and one table for several studies, or for a sweep."""
    input:
        expand("{prefix}result.zip", prefix=session.prefixes),
        session.base + "work/studies.json",
    output:
        report(update(session.base + "overview.html"), category="Reports"),
        report(update(session.base + "overview.csv"), category="Tables"),
    log:
        session.base + "work/overview.log",
    localrule: True
    shell:
        "{STEP} overview {output[0]:q} > {log:q} 2>&1"
