# docker build -f infra/Dockerfile --target gateway|worker|worker-gpu .
# The images download and compile nothing when they start, and write only to their home and /tmp.

FROM node:22-bookworm-slim AS base
WORKDIR /opt/espalier
COPY package.json package-lock.json .npmrc ./
RUN npm ci --omit=dev && npm cache clean --force
COPY bin bin
COPY kernels kernels
COPY prisma prisma
COPY proto proto
COPY services services
RUN node bin/launch.js && install -d -o 1000 -g 1000 /var/lib/espalier
ENV ESPALIER_HOME=/var/lib/espalier ESPALIER_CACHE=/opt/espalier-cache
ENTRYPOINT ["/opt/espalier/bin/espalier"]

FROM base AS gateway
USER 1000:1000
EXPOSE 8080
HEALTHCHECK CMD ["node", "-e", "fetch('http://127.0.0.1:8080/healthz').then((r) => process.exit(r.ok ? 0 : 1))"]
CMD ["gateway", "--host=0.0.0.0", "--port=8080"]

FROM base AS worker-base
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates g++ python3 python3-venv \
 && rm -rf /var/lib/apt/lists/*
EXPOSE 9100
HEALTHCHECK CMD ["node", "-e", "fetch('http://127.0.0.1:9100/healthz').then((r) => process.exit(r.ok ? 0 : 1))"]
CMD ["worker", "--host=0.0.0.0", "--metrics-port=9100"]

FROM worker-base AS worker
# PyPI's PyTorch carries several GB of CUDA. Name an index of CPU builds here for a smaller image.
ARG PIP_EXTRA_INDEX_URL
RUN PIP_NO_CACHE_DIR=1 bin/espalier setup
USER 1000:1000

# Its C library must be no newer than the worker's.
FROM nvidia/cuda:13.0.0-devel-ubuntu22.04 AS cuda-kernels
COPY --from=base /usr/local/bin/node /usr/local/bin/node
COPY --from=base /opt/espalier /opt/espalier
RUN cp "$(/opt/espalier/bin/espalier setup --cuda)" /kernels.so

# It has a PyTorch of its own, which an index of CPU builds cannot replace.
FROM worker-base AS worker-gpu
RUN PIP_NO_CACHE_DIR=1 bin/espalier setup
COPY --from=cuda-kernels /kernels.so /opt/espalier-cache/cuda-kernels.so
ENV ESPALIER_CUDA_KERNELS=/opt/espalier-cache/cuda-kernels.so NVIDIA_DRIVER_CAPABILITIES=compute,utility
# CUDA 13 needs driver 580 or later. On an older one, the worker stops and says so.
ENV ESPALIER_REQUIRE_GPU=true
USER 1000:1000
