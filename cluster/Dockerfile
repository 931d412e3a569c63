# The image for ray-aws.yaml and rayjob.yaml. From the top of the repository:
#   docker build -f cluster/Dockerfile -t YOUR_REGISTRY/dist-strme .
# torch's wheels bring CUDA 13 and NCCL. The host supplies the driver, which must be version 580 or later.
FROM python:3.12-slim

# dist-strme's kernels, Triton and torch.compile need the compilers. The cluster launcher copies files with
# rsync and ssh, and KubeRay probes with wget.
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ gcc libc6-dev openssh-client procps rsync wget \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /src/
COPY dist_strme /src/dist_strme
RUN pip install --no-cache-dir "/src[gcs,s3]" "ray[default]==2.61.0"
# Ray's AWS autoscaler needs boto3. Asked for beside s3fs, it sends pip backtracking to a broken s3fs.
RUN pip install --no-cache-dir "boto3==$(python -c 'import botocore; print(botocore.__version__)')"
# The package installs without its kernels if they do not compile.
RUN python -c "from dist_strme.native import find; assert find()"

# The cluster launcher passes --runtime=nvidia and no --gpus, so these decide what the container sees.
ENV NVIDIA_VISIBLE_DEVICES=all
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
WORKDIR /work
CMD ["dist-strme", "doctor"]
