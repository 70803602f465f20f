"""Run a SavedModel through the C++ loader that TensorFlow Serving uses, with no TensorFlow import.

    python cpp_loader.py FOLDER FEEDS.npz RESULTS.npz FETCH...

Feeds and fetches are named as the graph's tensors, and are float64.
"""

import ctypes as c
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np


class Output(c.Structure):
    _fields_ = (("operation", c.c_void_p), ("index", c.c_int))


def main(folder, feeds_path, results_path, *fetches):
    package = Path(find_spec("tensorflow").origin).parent
    library = c.CDLL(str(package / "libtensorflow_cc.so.2"), c.RTLD_GLOBAL)

    def call(name, *arguments, returns=c.c_void_p):
        function = getattr(library, name)
        function.restype = returns
        result = function(*arguments)
        return c.c_void_p(result) if returns is c.c_void_p else result

    def checked(name, *arguments):
        status = call("TF_NewStatus")
        result = call(name, *arguments, status)
        if call("TF_GetCode", status, returns=c.c_int):
            sys.exit(call("TF_Message", status, returns=c.c_char_p).decode())
        return result

    def outputs(names):
        parts = [name.split(":") for name in names]
        found = (
            Output(call("TF_GraphOperationByName", graph, n.encode()), int(i)) for n, i in parts
        )
        return (Output * len(parts))(*found)

    def tensor(array):
        double, shape = 2, (c.c_int64 * 2)(*array.shape)
        result = call("TF_AllocateTensor", double, shape, 2, c.c_size_t(array.nbytes))
        c.memmove(call("TF_TensorData", result), array.tobytes(), array.nbytes)
        return result

    def array(handle):
        axes = range(call("TF_NumDims", handle, returns=c.c_int))
        shape = [call("TF_Dim", handle, axis, returns=c.c_int64) for axis in axes]
        return np.ctypeslib.as_array(
            c.cast(call("TF_TensorData", handle), c.POINTER(c.c_double)), shape
        )

    graph, options, tags = (
        call("TF_NewGraph"),
        call("TF_NewSessionOptions"),
        (c.c_char_p * 1)(b"serve"),
    )
    session = checked(
        "TF_LoadSessionFromSavedModel", options, None, folder.encode(), tags, 1, graph, None
    )
    feeds = dict(np.load(feeds_path))
    inputs = outputs(feeds), (c.c_void_p * len(feeds))(*map(tensor, feeds.values())), len(feeds)
    results = (c.c_void_p * len(fetches))()
    checked(
        "TF_SessionRun",
        session,
        None,
        *inputs,
        outputs(fetches),
        results,
        len(fetches),
        None,
        0,
        None,
    )
    assert not {"tensorflow", "krr_tf"} & set(sys.modules)
    np.savez(results_path, *(array(c.c_void_p(handle)) for handle in results))


if __name__ == "__main__":
    main(*sys.argv[1:])
