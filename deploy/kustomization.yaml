# Installs the CSI driver: kubectl apply -k deploy
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - csi/driver.yaml
  - csi/plugin.yaml
  - csi/mounter.yaml
  - csi/controller.yaml
  - csi/controller-rights.yaml
images:
  # Put the name under which you pushed the image into newName.
  - { name: pnfs-mount, newName: pnfs-mount, newTag: 0.1.0 }
