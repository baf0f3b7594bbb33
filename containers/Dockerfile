# Build from the top of the repository: docker build -t dolfinx-ch -f containers/Dockerfile .
FROM debian:trixie

# Without OpenBLAS, MUMPS is several times slower. Xvfb draws 3D pictures with no display.
RUN apt-get update \
 && apt-get install --yes --no-install-recommends \
      python3-dolfinx python3-dolfinx-real python3-scipy python3-matplotlib python3-pyvista \
      python3-h5py python3-meshio python3-psutil python3-pydantic python3-tomli-w python3-tqdm \
      python3-threadpoolctl python3-pytest python3-pip python3-dev python3-setuptools \
      gcc g++ openmpi-bin libopenblas0-pthread libgl1-mesa-dri xauth xvfb \
 && rm -rf /var/lib/apt/lists/*

COPY . /opt/dolfinx-ch
RUN cp -r /opt/dolfinx-ch /tmp/source \
 && python3 -m pip install --no-deps --no-build-isolation --no-index --break-system-packages \
      /tmp/source \
 && rm -rf /tmp/source \
 && useradd --create-home user \
 && chmod 1777 /home/user \
 && install -d -o user /data

# The home folder holds compiled forms, and is open so that `docker run --user` works.
ENV HOME=/home/user OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 OMPI_MCA_btl=self,sm
USER user
WORKDIR /data
ENTRYPOINT ["dolfinx-ch"]
CMD ["--help"]
