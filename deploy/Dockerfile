# From the repository's root: docker build --file deploy/Dockerfile --tag driftline:0.1.0 .
FROM python:3.11-slim AS base

FROM base AS build
COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY engine /src/engine
COPY connectors /src/connectors
RUN python -m venv /opt/driftline \
    && /opt/driftline/bin/pip install --no-cache-dir --constraint /src/constraints.txt /src

# Cached kernels serve only the CPU that they were compiled for. Naming a baseline, rather than
# the builder's own CPU, makes them serve every host. x86-64-v3 needs AVX2.
FROM base AS target-amd64
ENV NUMBA_CPU_NAME=x86-64-v3

FROM base AS target-arm64
ENV NUMBA_CPU_NAME=generic

FROM target-${TARGETARCH}
ENV PATH=/opt/driftline/bin:$PATH \
    NUMBA_CPU_FEATURES="" \
    NUMBA_CACHE_DIR=/opt/driftline/kernels
COPY --from=build /opt/driftline /opt/driftline
COPY deploy/driftline.toml /etc/driftline/driftline.toml
RUN driftline compile && driftline compile /etc/driftline/driftline.toml

# A number, so that Kubernetes can verify runAsNonRoot.
USER 10001:10001
EXPOSE 9464
ENTRYPOINT ["driftline"]
CMD ["run", "/etc/driftline/driftline.toml"]
