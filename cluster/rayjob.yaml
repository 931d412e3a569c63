# One run on two pods with four GPUs each, for KubeRay 1.6 or later. Edit the image, the claim and the sizes.
#   kubectl apply -f cluster/rayjob.yaml
#   kubectl logs -f job/dist-strme
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: dist-strme
spec:
  # A Ray job finds its cluster without --address.
  entrypoint: dist-strme train /data/train --model mlp --workers 8 --device cuda --out /data/run
  runtimeEnvYAML: |
    env_vars:
      NCCL_DEBUG: WARN
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 300
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"
      template:
        spec:
          containers:
            - name: head
              image: YOUR_REGISTRY/dist-strme
              # The image's own value would show this pod all the GPUs of its node.
              env:
                - {name: NVIDIA_VISIBLE_DEVICES, value: void}
              resources:
                limits: {cpu: "4", memory: 16Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            - {name: data, persistentVolumeClaim: {claimName: YOUR_READ_WRITE_MANY_CLAIM}}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: YOUR_REGISTRY/dist-strme
                resources:
                  limits: {cpu: "16", memory: 64Gi, nvidia.com/gpu: "4"}
                volumeMounts:
                  - {name: data, mountPath: /data}
                  - {name: shared-memory, mountPath: /dev/shm}
            volumes:
              - {name: data, persistentVolumeClaim: {claimName: YOUR_READ_WRITE_MANY_CLAIM}}
              # NCCL needs more shared memory than a container gets by default.
              - {name: shared-memory, emptyDir: {medium: Memory}}
