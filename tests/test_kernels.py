"""numba recompiles a kernel only when its own file changes, whatever it takes from other files.

So such a file carries a digest of what it takes. Updating that line renews every user's cache.
"""

import hashlib
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

import gridloop

ROOT = Path(gridloop.__file__).parent
FILES = [p for p in ROOT.rglob("*.py") if re.search("^@(njit|kernel)", p.read_text("utf-8"), re.M)]


def compiled_in(kernel):
    """The kernels and constants that this one uses, however indirectly, as (module, text)."""
    function = kernel.py_func
    yield function.__module__, inspect.getsource(function)
    for name in function.__code__.co_names:
        used = function.__globals__.get(name)
        if isinstance(used, Dispatcher):
            yield from compiled_in(used)
        elif hasattr(used, "__float__"):
            source = inspect.getsource(inspect.getmodule(function))
            imported = any(name in line for line in source.splitlines() if " import " in line)
            yield "" if imported else function.__module__, f"{name} = {float(used)}"


@pytest.mark.parametrize("path", sorted(FILES), ids=lambda path: path.stem)
def test_a_kernels_file_changes_with_what_is_compiled_into_it(path):
    module = import_module(".".join(path.relative_to(ROOT.parent).with_suffix("").parts))
    kernels = [k for k in vars(module).values() if isinstance(k, Dispatcher)]
    own = [k for k in kernels if k.py_func.__module__ == module.__name__]
    taken = {text for k in own for home, text in compiled_in(k) if home != module.__name__}
    digest = hashlib.sha256("".join(sorted(taken)).encode()).hexdigest()[:8]
    marks = [line for line in inspect.getsource(module).splitlines() if "numba's cache:" in line]
    wanted = f"# Renews numba's cache: the digest of what kernels take from other files is {digest}"
    assert marks == [wanted] * bool(taken)
