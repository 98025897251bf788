"""The list of the files that a source reads, with which commands guard their inputs."""

from fem_lagrom.transport.flows.opening import files_read, sources_of


def written(folder, texts):
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def names_read(folder, path):
    files = [each for each in files_read(folder / path) if each.is_file()]
    return {str(each.relative_to(folder.resolve())) for each in files}


def test_indices_are_followed_to_their_last_file(tmp_path):
    texts = {
        "run.vtm.series": '{"files": [{"name": "a.vtm", "time": 0}]}',
        "a.vtm": '<VTKFile><DataSet file="run.pvd"/><DataSet file="a.vtm"/></VTKFile>',
        "run.pvd": '<VTKFile><Collection><DataSet file="run/a.pvtu"/>',  # It is still open.
        "run/a.pvtu": '<VTKFile><Piece Source="a_0.vtu"/></VTKFile>',
        "run/a_0.vtu": "",
    }
    written(tmp_path, texts | {"run/ftle.vtu": ""})
    assert names_read(tmp_path, "*.series") == set(texts)
    assert sources_of(tmp_path / "*.series") == ("solver", [tmp_path / "run.vtm.series"])


def test_heavy_data_stores_and_cases(tmp_path):
    items = '<DataItem Format="HDF">u.h5:/u</DataItem><DataItem Format="Binary">u.raw</DataItem>'
    sources = {
        "u.xdmf": {"u.xdmf": f"<Xdmf>{items}</Xdmf>", "u.h5": "", "u.raw": ""},
        "e.case": {"e.case": "model: e.geo\nvector per node: U e.U***", "e.geo": "", "e.U001": ""},
        "sea.zarr": {"sea.zarr/zarr.json": "", "sea.zarr/u/c/0": ""},
        "c": {"c/system/controlDict": "", "c/0.5/U": "", "c/processor0/1/U": ""},
    }
    written(tmp_path, {"c/ftle.vtu": ""})
    for path, texts in sources.items():
        written(tmp_path, texts)
        assert names_read(tmp_path, path) == set(texts)
    assert sources_of(tmp_path / "sea.zarr").kind == "gridded"
