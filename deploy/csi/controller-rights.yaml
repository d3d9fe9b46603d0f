# What Kubernetes' provisioner, which runs beside the controller, may do in the cluster.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: pnfs-mount-controller
  namespace: kube-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: pnfs-mount-controller
rules:
  - { apiGroups: [""], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete] }
  - { apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, update] }
  - { apiGroups: [""], resources: [nodes], verbs: [get, list, watch] }
  - { apiGroups: [""], resources: [events], verbs: [list, watch, create, update, patch] }
  - { apiGroups: [storage.k8s.io], resources: [storageclasses, csinodes], verbs: [get, list, watch] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: pnfs-mount-controller
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: pnfs-mount-controller }
subjects:
  - { kind: ServiceAccount, name: pnfs-mount-controller, namespace: kube-system }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: pnfs-mount-controller
  namespace: kube-system
rules:
  - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, list, watch, create, update, delete] }
  # The keytab or certificates of a StorageClass must be in a Secret of this name.
  - { apiGroups: [""], resources: [secrets], resourceNames: [pnfs-mount], verbs: [get] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: pnfs-mount-controller
  namespace: kube-system
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: pnfs-mount-controller }
subjects:
  - { kind: ServiceAccount, name: pnfs-mount-controller, namespace: kube-system }
