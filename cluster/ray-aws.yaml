# Two machines with four GPUs each, behind a head without any. Edit the image, the region and the sizes.
#   ray up cluster/ray-aws.yaml
#   ray exec cluster/ray-aws.yaml 'dist-strme doctor --address auto --workers 8 --device cuda'
#   ray exec cluster/ray-aws.yaml 'dist-strme train s3://YOUR_BUCKET/train --model mlp --address auto --workers 8 --device cuda --out s3://YOUR_BUCKET/run'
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
      BlockDeviceMappings: [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 256}}]
  gpu:
    # A run takes the nodes that are up and does not ask for more, so keep these equal.
    min_workers: 2
    max_workers: 2
    resources: {}
    node_config:
      InstanceType: g5.12xlarge
      # Every worker reads its own part of the data.
      IamInstanceProfile: {Name: YOUR_PROFILE_WITH_BUCKET_ACCESS}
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
