ARG PYTHON_IMAGE=python:3.11-slim-bookworm

FROM ${PYTHON_IMAGE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
RUN python -m venv /opt/roadmirror
COPY pyproject.toml constraints.txt README.md ./
COPY app app
RUN /opt/roadmirror/bin/pip install --constraint constraints.txt ".[postgres]"

FROM ${PYTHON_IMAGE}
# Kernels built for a generic CPU load on any host of the same architecture.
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
    && install -d -o roadmirror /var/cache/roadmirror /data /data/model_store /data/state
COPY --from=build /opt/roadmirror /opt/roadmirror
COPY deploy/compile_kernels.py deploy/health_check.py deploy/serve-or-demo /opt/roadmirror/bin/
USER 10001
WORKDIR /data
RUN python /opt/roadmirror/bin/compile_kernels.py

# Listening on all of the container's addresses takes ROADMIRROR_API_KEY or ROADMIRROR_ALLOW_KEYLESS.
ENV ROADMIRROR_HOST=0.0.0.0
VOLUME ["/data/model_store", "/data/state"]
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "/opt/roadmirror/bin/health_check.py"]
CMD ["roadmirror", "serve"]
