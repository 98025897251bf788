"""Each layout of an OpenFOAM case is read in full, or refused."""

import shutil

import numpy as np
import pytest
from helpers import volume_of

import fem_lagrom as fl
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.readers.solvers.boundaries import named_boundaries
from fem_lagrom.readers.solvers.velocity import read_velocity

CUBE = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], float)
FACES = [(0, 3, 2, 1), (4, 5, 6, 7), (1, 2, 6, 5), (3, 0, 4, 7), (0, 1, 5, 4), (2, 3, 7, 6)]
OPEN = "type zeroGradient;"


def save(path, kind, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    head = f"version 2.0; format ascii; class {kind}; object {path.name};"
    path.write_text(f"FoamFile {{ {head} }}\n{body}\n")


def listed(rows, size=""):
    return f"{len(rows)} (" + " ".join(f"{size}({' '.join(map(str, row))})" for row in rows) + ")"


def write_mesh(folder, shift=(0, 0, 0), region=""):
    """One cube, whose sides along y are the patches `floor` and `lid`."""
    mesh = folder / "constant" / region / "polyMesh"
    patches = "sides {type patch; nFaces 4; startFace 0;} floor {type wall; nFaces 1; startFace 4;}"
    save(mesh / "points", "vectorField", listed(CUBE + shift))
    save(mesh / "faces", "faceList", listed(FACES, 4))
    save(mesh / "owner", "labelList", "6 (0 0 0 0 0 0)")
    save(mesh / "neighbour", "labelList", "0 ()")
    lid = "lid {type wall; nFaces 1; startFace 5;}"
    save(mesh / "boundary", "polyBoundaryMesh", f"3 ({patches} {lid})")


def write_velocity(folder, times, v=0, walls=OPEN, more="", region=""):
    """The velocity along x is the time."""
    conditions = f"{more}\nsides {{{OPEN}}} floor {{{walls}}} lid {{{walls}}}"
    for time in times:
        body = f"dimensions [0 1 -1 0 0 0 0]; internalField uniform ({time} {v} 0);"
        path = folder / str(time) / region / "U"
        save(path, "volVectorField", f"{body} boundaryField {{\n{conditions}}}")


@pytest.fixture
def case(tmp_path):
    controls = "deltaT 1; writeInterval 1; writeControl timeStep;"
    save(tmp_path / "system/controlDict", "dictionary", controls)
    write_mesh(tmp_path)
    return tmp_path


def speeds(case, **options):
    velocity = read_velocity(case, ReadOptions(**options))
    return {
        time: round(velocity.values(k)[:, 0].mean(), 5) for k, time in enumerate(velocity.times)
    }


def test_a_decomposed_case_needs_all_its_pieces(case):
    for rank in range(3):
        write_mesh(case / f"processor{rank}", (rank, 0, 0))
        write_velocity(case / f"processor{rank}", (0.5, 2, 10))
    assert speeds(case) == {0.5: 0.5, 2: 2, 10: 10}
    velocity = read_velocity(case, ReadOptions())
    assert volume_of(velocity) == pytest.approx(3)
    lid = named_boundaries(velocity.mesh.tessellation)["lid"].facets
    assert velocity.points[lid, 1].tolist() == [[1, 1]] * 3
    shutil.rmtree(case / "processor1/10")
    with pytest.raises(fl.InputError, match="processor1' lacks the time 10"):
        speeds(case)


def test_reconstructed_and_decomposed_times_are_joined(case):
    write_velocity(case, (-1, 0, 0.1))
    write_mesh(case / "processor0")
    write_velocity(case / "processor0", (0.1, 2))
    shutil.copytree(case / "0", case / "0.orig")
    assert speeds(case) == {-1: -1, 0: 0, 0.1: 0.1, 2: 2}
    assert fl.open_flow(case).clock.duration("1min") == 60


def test_collated_results_are_refused_until_they_are_reconstructed(case):
    write_velocity(case, [0])
    write_velocity(case / "processors2", [0, 1])
    with pytest.raises(fl.InputError, match=r"collated .* time 1 .*reconstructPar"):
        speeds(case)
    write_velocity(case, [1])
    assert speeds(case) == {0: 0, 1: 1}


@pytest.mark.parametrize("directive", ['#includeEtc "caseDicts/x"', 'a {type #calc "1";}'])
def test_a_directive_bars_only_the_initial_conditions(case, directive):
    write_velocity(case, [0], more=directive)
    with pytest.raises(fl.InputError, match="foamDictionary"):
        speeds(case)
    write_velocity(case, [1, 2])
    with pytest.warns(fl.TransportWarning, match="starts at 1"):
        assert speeds(case) == {1: 1, 2: 2}


@pytest.mark.parametrize("kind", ["slip", "symmetry"])
def test_particles_do_not_cross_a_closed_wall(case, kind):
    for rank in range(2):
        write_mesh(case / f"processor{rank}", (rank, 0, 0))
        write_velocity(case / f"processor{rank}", [0.1], v=1, walls=f"type {kind};")
    flow = fl.open_flow(case)
    path = fl.trajectories(flow, [0.1, 0.5], 4).isel(obs=-1, trajectory=0)
    assert path.reason == 0
    assert [path.x, path.y] == pytest.approx([0.5, 0.5])


def test_regions(case):
    shutil.rmtree(case / "constant")
    for region, shift in (("air", 0), ("water", 2)):
        write_mesh(case, (0, shift, 0), region)
        write_velocity(case, [1, 2], walls="type slip;", region=region)
    assert speeds(case) == {1: 1, 2: 2}
    assert read_velocity(case, ReadOptions()).points[:, 1].max() == 3
    write_mesh(case, (0, 1, 0), "water")
    with pytest.raises(fl.InputError, match="wall with no thickness"):
        speeds(case)


def test_a_moving_mesh(case):
    write_velocity(case, [1, 2])
    save(case / "2/polyMesh/points", "vectorField", listed(CUBE * [1.5, 1, 1]))
    with pytest.raises(fl.InputError, match="moving_grid='follow'"):
        speeds(case)
    assert speeds(case, moving_grid="follow") == {1: 1, 2: 2}
    save(case / "2/polyMesh/points", "vectorField", listed(CUBE + 3 * np.eye(3)[0]))
    with pytest.raises(fl.InputError, match="does not cover"):
        speeds(case, moving_grid="follow")


def test_a_mesh_that_single_precision_would_distort(case):
    write_mesh(case, (5.5e6 + 0.3, 0, 0))
    write_velocity(case, [1])
    with pytest.raises(fl.InputError, match="transformPoints"):
        speeds(case)


def write_channel(case, cyclic):
    """Four cubes in a row along x, whose sides are the patches x0, x1, y0, y1, z0 and z1."""
    points = np.array([(x, y, z) for x in range(5) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))])
    faces = [4 * k + np.arange(4) for k in (1, 2, 3)]
    owners = [0, 1, 2]
    sides = {"x0": [(0, (0, 3, 2, 1))], "x1": [(3, (4, 5, 6, 7))]}
    for name, a, b in (("z0", 0, 1), ("y1", 1, 2), ("z1", 2, 3), ("y0", 3, 0)):
        sides[name] = [(k, (a, b, b + 4, a + 4)) for k in range(4)]
    patches = conditions = ""
    for name, own in sides.items():
        kind = "cyclic" if name in cyclic else "patch"
        patches += f"{name} {{type {kind}; nFaces {len(own)}; startFace {len(faces)};}}\n"
        conditions += f"{name} {{{'type cyclic;' if name in cyclic else OPEN}}}\n"
        faces += [4 * k + np.array(face) for k, face in own]
        owners += [k for k, _ in own]
    mesh = case / "constant/polyMesh"
    save(mesh / "points", "vectorField", listed(points))
    save(mesh / "faces", "faceList", listed(faces, 4))
    save(mesh / "owner", "labelList", f"{len(owners)} ({' '.join(map(str, owners))})")
    save(mesh / "neighbour", "labelList", "3 (1 2 3)")
    save(mesh / "boundary", "polyBoundaryMesh", f"6 ({patches})")
    body = "dimensions [0 1 -1 0 0 0 0]; internalField uniform (1 0 0);"
    save(case / "1/U", "volVectorField", f"{body} boundaryField {{{conditions}}}")


def test_cyclic_patches_are_joined(case):
    def end(**options):
        return fl.trajectories(fl.open_flow(case, **options), [3.5, 0.5], 2).isel(obs=-1)

    write_channel(case, ["x0", "x1"])
    assert (end().x.item(), end().reason.item()) == (pytest.approx(5.5), 0)
    with pytest.warns(fl.TransportWarning, match="left the domain"):
        assert end(periodic="none").reason.item()
    write_channel(case, ["x0", "y0"])  # The flow would turn, as in a sector of a ring.
    with pytest.raises(fl.InputError, match=r"cyclic patches .* `periodic"):
        end()


@pytest.mark.parametrize(
    ("name", "zone"),
    [
        ("constant/MRFProperties", "cellZone rotor; omega 104.7;"),
        ("system/fvOptions", "type MRFSource; MRFSourceCoeffs { omega constant 3; }"),
    ],
)
def test_a_rotating_zone_must_be_frozen(case, name, zone):
    write_velocity(case, [1])
    save(case / name, "dictionary", f"zone {{ active yes; {zone} }} // active no;")
    with pytest.raises(fl.InputError, match=r"rotate.*moving_grid='freeze'"):
        speeds(case)
    assert speeds(case, moving_grid="freeze") == {1: 1}
    save(case / name, "dictionary", f"zone {{ active no; {zone} }}")
    assert speeds(case) == {1: 1}
