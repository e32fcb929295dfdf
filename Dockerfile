ARG PYTHON_IMAGE=python:3.11-slim-bookworm

FROM ${PYTHON_IMAGE} AS runtime
# Kernels built for a generic CPU load on any host that can run the libraries.
ENV PATH=/opt/roadmirror/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    NUMBA_CPU_NAME=generic \
    NUMBA_CACHE_DIR=/var/cache/roadmirror
# pyosmium needs Expat. The solver's threads run on OpenMP.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home roadmirror \
    && install -d -o roadmirror /data /data/model_store /data/state

FROM runtime AS build
ARG EXTRAS=postgres,mqtt,kafka
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
# hadolint ignore=DL3008,DL3009
RUN apt-get update && { apt-get install --yes --no-install-recommends binutils \
    || echo "Without binutils the libraries keep their symbols, and the image is larger."; }
COPY pyproject.toml constraints.txt README.md ./
COPY app app
RUN python -m venv /opt/roadmirror \
    && pip install --no-compile --constraint constraints.txt ".[${EXTRAS}]" \
    && pip uninstall --yes pip setuptools \
    && find /opt/roadmirror -type d -name tests -prune -exec rm -r {} + \
    && if command -v strip; then find /opt/roadmirror \
        \( -name libllvmlite.so -o -name '_polars_runtime*.so' -o -path '*/uvloop/*.so' \) \
        -exec strip --strip-unneeded {} +; fi
COPY deploy/compile_kernels.py deploy/health_check.py deploy/serve-or-demo /opt/roadmirror/bin/
# An archive that was unpacked on Windows may have lost the script's line ends and its mode.
# The run also leaves bytecode, for just the modules that are used.
RUN sed -i 's/\r$//' /opt/roadmirror/bin/serve-or-demo \
    && chmod 755 /opt/roadmirror/bin/serve-or-demo \
    && python /opt/roadmirror/bin/compile_kernels.py

FROM runtime
COPY --from=build /opt/roadmirror /opt/roadmirror
COPY --from=build --chown=10001 /var/cache/roadmirror /var/cache/roadmirror
USER 10001
WORKDIR /data

# Listening on all of the container's addresses takes ROADMIRROR_API_KEY or ROADMIRROR_ALLOW_KEYLESS.
ENV ROADMIRROR_HOST=0.0.0.0
VOLUME ["/data/model_store", "/data/state"]
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "/opt/roadmirror/bin/health_check.py"]
CMD ["roadmirror", "serve"]
