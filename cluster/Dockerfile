# The image for ray-aws.yaml and rayjob.yaml. From the top of the repository:
#   docker build -f cluster/Dockerfile -t YOUR_REGISTRY/dist-strme .
# torch's wheels bring CUDA and NCCL; the host supplies the driver.
FROM python:3.12-slim

# The cluster launcher copies files with rsync and ssh, and KubeRay probes with wget.
RUN apt-get update \
    && apt-get install -y --no-install-recommends openssh-client procps rsync wget \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /src/
COPY dist_strme /src/dist_strme
RUN pip install --no-cache-dir /src "ray[default]==2.61.0" boto3 s3fs

ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
WORKDIR /work
CMD ["dist-strme", "doctor"]
