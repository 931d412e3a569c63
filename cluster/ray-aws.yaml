# Up to two machines with four GPUs each, started on demand by a head without any. First:
# - Make two roles for EC2, each with an instance profile of its name: dist-strme-head with aws-head-policy.json,
#   and dist-strme-worker, which may get and list in the bucket. Ray's default role cannot pass a role on.
# - Put in YOUR_AMI. The driver of Ray's default image is too old for CUDA 13. This prints a current one:
#     aws ssm get-parameter --region us-west-2 --query Parameter.Value --output text \
#       --name /aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-24.04/latest/ami-id
# - Put in the image and the bucket. A private registry needs a docker login in initialization_commands.
# Then:
#   ray up cluster/ray-aws.yaml
#   ray exec cluster/ray-aws.yaml 'dist-strme doctor --address auto --workers 8 --device cuda'
#   ray exec cluster/ray-aws.yaml 'dist-strme train s3://YOUR_BUCKET/train --model mlp --address auto --workers 8 --min-workers 4 --device cuda --out s3://YOUR_BUCKET/run'
#   ray down cluster/ray-aws.yaml
cluster_name: dist-strme
auth_mode: token
max_workers: 2

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: YOUR_REGISTRY/dist-strme
  container_name: dist-strme
  run_options: ["--ulimit nofile=65536:65536", "--ulimit memlock=-1"]

head_node_type: head
available_node_types:
  # The driver runs here and holds the last checkpoint, so this machine must not be a spot instance.
  head:
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.xlarge
      ImageId: YOUR_AMI
      IamInstanceProfile: {Name: dist-strme-head}
      BlockDeviceMappings: [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 256}}]
  gpu:
    # A run waits for the machines that it needs. Idle ones end after five minutes.
    min_workers: 0
    max_workers: 2
    resources: {}
    node_config:
      InstanceType: g5.12xlarge
      ImageId: YOUR_AMI
      # Every worker reads its own part of the data.
      IamInstanceProfile: {Name: dist-strme-worker}
      BlockDeviceMappings: [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 256}}]

# The image has everything. Ray's default commands would install more.
setup_commands: []
head_setup_commands: []
worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379
