FROM debian:trixie

# OpenBLAS replaces the reference BLAS, with which MUMPS is several times slower.
RUN apt-get update \
 && apt-get install --yes --no-install-recommends \
      python3-dolfinx python3-dolfinx-real python3-scipy python3-matplotlib python3-pyvista \
      python3-pydantic python3-tomli-w python3-tqdm python3-threadpoolctl python3-psutil python3-gmsh \
      python3-pytest python3-pip python3-dev python3-setuptools \
      gcc g++ openmpi-bin libopenblas0-pthread libosmesa6 \
 && rm -rf /var/lib/apt/lists/*
