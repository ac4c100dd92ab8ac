"""The compiled data pass. It is optional: without a compiler, its NumPy twin runs."""

from glob import glob

from setuptools import Extension, setup

kernel = Extension(
    "dvs_mpi.matrix._kernel",
    sources=["dvs_mpi/matrix/_kernel.c"],
    depends=sorted(glob("dvs_mpi/matrix/*.h")),
    # Never -ffast-math, which may reorder sums and assume that there is no NaN.
    extra_compile_args=["-O2", "-g0", "-fno-wrapv", "-ffp-contract=fast"],
    optional=True,
)

setup(ext_modules=[kernel])
