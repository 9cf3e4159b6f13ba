# Firedrake's image has PETSc, SLEPc and their Python bindings, in the system's Python.
FROM firedrakeproject/firedrake-vanilla-default:2026.10.0

ENV OMP_NUM_THREADS=1 PIP_BREAK_SYSTEM_PACKAGES=1
WORKDIR /opt/srfire
COPY . .
RUN python3 -m pip install --no-cache-dir ".[test,bench,mfem]"

CMD ["srfire", "demo"]
