from kbsi.pipeline.plan import Repeats
from kbsi.pipeline.stored_runs import StoredRuns
from kbsi.stages import sampling
from kbsi.study.loading import load_content
from tests.support.helpers import THREE


def simulate(folder, model, size=12, inputs=THREE, outputs=None, changed=None, **keys):
    """A design's runs, how many of them were newly made, and what kbsi said beforehand."""
    if model.keys() & {"command", "steps"}:  # most tests need only some of the inputs
        model = {"intended": list(inputs)} | model
    loaded = load_content({"inputs": inputs, "model": model, "outputs": outputs, **keys}, folder)
    study, stored = loaded.study, StoredRuns(loaded, folder / "out", Repeats(changed=changed))
    design, simulator = study.methods["gp"].design(size), stored.simulator
    made = list(sampling.simulate(study, simulator, design, slice(0, size), stored.store))
    runs = sampling.gather(study, design, [chunk for chunk, _ in made])
    return runs, sum(len(chunk.rows) for chunk, new in made if new), " ".join(stored.notices)


def shell(script, *arguments, **keys):
    return {"command": ["sh", "-c", script, "sh", *arguments], "intended": list(THREE), **keys}


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())


def snapshot(folder):
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()
    }
