apiVersion: v2
name: cellgate
description: One endpoint in front of many build-cache cells
type: application
version: 0.1.0
appVersion: 0.1.0
# A StatefulSet's ordinals can begin at 1 from this version on.
kubeVersion: ">=1.31.0-0"
