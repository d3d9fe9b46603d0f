# An application that finds nas1:/export at /shared/data. Needs Kubernetes 1.29 or later.
apiVersion: v1
kind: Pod
metadata:
  name: pnfs-example
spec:
  # The application's time to stop, and then 35 s for the sidecar to save its files.
  terminationGracePeriodSeconds: 90
  initContainers:
    # Keeps the mount open while the next container restarts, so that the application sees only a pause.
    - name: pnfs-mount-holder
      image: pnfs-mount:0.1.0
      restartPolicy: Always
      args: [holder, /holder/socket]
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: { drop: [ALL] }
      volumeMounts:
        - { name: holder, mountPath: /holder }
      resources:
        requests: { cpu: 10m, memory: 64Mi }
    - name: pnfs-mount
      image: pnfs-mount:0.1.0
      # This makes it a sidecar, which starts before the application and stops after it.
      restartPolicy: Always
      args: [sidecar]
      env:
        - { name: PNFS_MOUNT_SOURCE, value: "nas1:/export" }
        - { name: PNFS_MOUNT_DIR, value: /shared/data }
        - { name: PNFS_MOUNT_OPTIONS, value: "nconnect=4" }
        - { name: PNFS_MOUNT_HEALTH, value: "9810" }
        - { name: PNFS_MOUNT_METRICS, value: "9811" }
        - { name: PNFS_MOUNT_HOLDER, value: /holder/socket }
      ports:
        - { name: metrics, containerPort: 9811 }
      securityContext:
        # Kubernetes allows Bidirectional propagation only to a privileged container.
        privileged: true
      volumeMounts:
        - { name: shared, mountPath: /shared, mountPropagation: Bidirectional }
        - { name: holder, mountPath: /holder }
      # Holds the application back until the export is mounted, for up to a day.
      startupProbe:
        grpc: { port: 9810, service: readiness }
        periodSeconds: 2
        timeoutSeconds: 2
        failureThreshold: 43200
      readinessProbe:
        grpc: { port: 9810, service: readiness }
        timeoutSeconds: 5
      livenessProbe:
        grpc: { port: 9810, service: liveness }
        timeoutSeconds: 10
        failureThreshold: 6
      resources:
        requests: { cpu: 250m, memory: 512Mi }
  containers:
    - name: application
      image: debian:bookworm-slim
      command: [sh, -c, "trap exit TERM; ls -l /shared/data; sleep infinity & wait"]
      volumeMounts:
        # The parent of the mount point, so that the mount of a restarted sidecar arrives here too.
        - { name: shared, mountPath: /shared, mountPropagation: HostToContainer }
  volumes:
    - name: shared
      emptyDir: {}
    - name: holder
      emptyDir: {}
