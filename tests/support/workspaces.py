"""Small workspaces, and ways to save them that share no code with the readers."""

import itertools
import subprocess

import h5py
import numpy as np
import scipy.io
from scipy import sparse


def cell(*items, shape=None):
    array = np.empty(len(items), object)
    for k, item in enumerate(items):
        array[k] = item
    return array.reshape(shape or (1, len(items)), order="F")


def grid(ny, nx, nz, step):
    return {axis: step * np.arange(float(n)) for axis, n in zip("yxz", (ny, nx, nz), strict=True)}


def cst(*rows, columns=6):
    """From (name, 1-based indices, priority, goals)."""
    table = np.empty((len(rows), 6), object)
    for k, (name, indices, priority, goals) in enumerate(rows):
        voxels = cell(np.array(indices, float).reshape(-1, 1))
        table[k] = cell(k, name, "OAR", voxels, {"Priority": priority}, goals)[0]
    return table[:, :columns]


def goal(kind, *parameters, **more):
    return {"className": kind, "parameters": cell(*parameters), **more}


def dose(seed=0, shape=(24, 5)):
    rng = np.random.default_rng(seed)
    return sparse.csc_array(rng.random(shape) * (rng.random(shape) < 0.6))


def workspace(**dij):
    """A CT of 8 x 6 x 4 voxels, a dose grid of 4 x 3 x 2, and five beamlets."""
    deviation = goal("DoseObjectives.matRad_SquaredDeviation", 60.0, penalty=800.0)
    grids = {"ctGrid": grid(8, 6, 4, 1), "doseGrid": grid(4, 3, 2, 2)}
    return {
        "ct": {"cubeHU": cell(np.arange(192.0).reshape(8, 6, 4))},
        "cst": cst(("PTV", [1, 3, 19], 1, cell(deviation)), ("Body", range(1, 193), 2, [])),
        "pln": {"numOfFractions": 30.0, "radiationMode": "protons"},
        "dij": {**grids, "physicalDose": cell(dose()), **dij},
    }


def save(path, variables, compress=True):
    scipy.io.savemat(path, variables, do_compression=compress, long_field_names=True)
    return path


def save_v73(path, variables):
    """As MATLAB lays out version 7.3, with compressed 64-bit indices for sparse matrices."""
    numbers = itertools.count()

    def references(group, name, array):
        links = [
            write(file.require_group("#refs#"), str(next(numbers)), v).ref for v in array.T.flat
        ]
        return group.create_dataset(
            name, data=np.array(links, h5py.ref_dtype).reshape(array.T.shape)
        )

    def write(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, item in value.items():
                write(node, field, item)
        elif sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype("u8")
            parts = {"data": value.data, "ir": value.indices.astype("u8")} if value.nnz else {}
            for part, data in parts.items():
                node.create_dataset(
                    part, data=data, compression="gzip", chunks=(min(16, len(data)),)
                )
        elif isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
            node, kind = group.create_dataset(name, data=codes), "char"
        elif (array := np.atleast_2d(value)).size == 0:
            node, kind = group.create_dataset(name, data=np.zeros(2, "u8")), "double"
            node.attrs["MATLAB_empty"] = np.uint8(1)
        elif array.dtype == object:
            node, kind = references(group, name, array), "cell"
        elif array.dtype.names:
            node, kind = group.create_group(name), "struct"
            for field in array.dtype.names:
                references(node, field, array[field])
        else:
            node, kind = group.create_dataset(name, data=array.T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def run_octave(octave, folder, code, matrad_root=None):
    start = "run(fullfile(getenv('MATRAD_ROOT'), 'matRad_rc.m'));\n" if matrad_root else ""
    (folder / "script.m").write_text(start + code, encoding="utf-8")
    done = subprocess.run(
        [octave, "--norc", "--quiet", "script.m"], cwd=folder, capture_output=True, timeout=300
    )
    assert done.returncode == 0, done.stderr.decode(errors="replace")[-2000:]
