# Makes a directory for each claim. It speaks NFS itself, so it mounts nothing and is not privileged.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pnfs-mount-controller
  namespace: kube-system
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/name: pnfs-mount-controller }
  template:
    metadata:
      labels: { app.kubernetes.io/name: pnfs-mount-controller }
    spec:
      serviceAccountName: pnfs-mount-controller
      priorityClassName: system-cluster-critical
      # Servers then see the node's address, and a source port below 1024. An "insecure" export needs neither.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      nodeSelector: { kubernetes.io/os: linux }
      containers:
        - name: controller
          image: pnfs-mount:0.1.0
          args: [csi-controller, --endpoint, "unix:///csi/csi.sock"]
          resources:
            requests: { cpu: 10m, memory: 128Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [NET_BIND_SERVICE] }
          volumeMounts:
            - { name: socket, mountPath: /csi }
            - { name: runtime, mountPath: /tmp }
        - name: provisioner
          image: registry.k8s.io/sig-storage/csi-provisioner:v5.2.0
          args:
            - --csi-address=/csi/csi.sock
            - --leader-election
            # Passes the claim's name and namespace, for subDir.
            - --extra-create-metadata
            - --timeout=20m
          resources:
            requests: { cpu: 10m, memory: 64Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: socket, mountPath: /csi }
      volumes:
        - name: socket
          emptyDir: {}
        # It holds a volume's secrets during a call.
        - name: runtime
          emptyDir: { medium: Memory }
