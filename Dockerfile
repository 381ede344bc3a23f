# docker build -t geminet .                      solves on the CPU
# docker build -t geminet:cuda --target cuda .   adds torch, whose wheels hold the CUDA libraries

FROM python:3.11-slim AS base
RUN groupadd --gid 10001 geminet \
    && useradd --uid 10001 --gid 10001 --no-log-init --no-create-home geminet \
    && install -d -o geminet -g geminet /etc/geminet /var/lib/geminet
COPY deploy/image/geminet /usr/local/bin/geminet


FROM base AS build
RUN install -d -o geminet -g geminet /opt/geminet /src
USER 10001:10001
WORKDIR /src
COPY --chown=10001:10001 pyproject.toml constraints.txt LICENSE NOTICE README.md ./
COPY --chown=10001:10001 controller controller
COPY --chown=10001:10001 model_store model_store
COPY --chown=10001:10001 deploy/image/compile_kernels.py ./
RUN python -m venv /opt/geminet \
    && /opt/geminet/bin/pip install --no-cache-dir '.[parquet,xlsx]' \
    && /opt/geminet/bin/python compile_kernels.py /opt/geminet/kernels


FROM build AS build-cuda
RUN /opt/geminet/bin/pip install --no-cache-dir --constraint constraints.txt '.[torch]' \
    && /opt/geminet/bin/python compile_kernels.py /opt/geminet/kernels


FROM base AS runtime
# On these addresses the daemon starts only with GEMINET_TOKENS or GEMINET_TLS_CLIENT_CA.
ENV GEMINET_REST=0.0.0.0:8080 \
    GEMINET_GRPC=0.0.0.0:50051 \
    GEMINET_STATE_DIR=/var/lib/geminet
USER 10001:10001
WORKDIR /var/lib/geminet
VOLUME /var/lib/geminet
EXPOSE 8080 50051 6653
HEALTHCHECK --interval=15s --timeout=10s --start-period=3m CMD ["geminet", "health", "--ready"]
ENTRYPOINT ["geminet"]
CMD ["serve"]


FROM runtime AS cuda
# The NVIDIA container toolkit brings in the host's driver.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
COPY --from=build-cuda --chown=0:0 /opt/geminet /opt/geminet


FROM runtime AS cpu
COPY --from=build --chown=0:0 /opt/geminet /opt/geminet
