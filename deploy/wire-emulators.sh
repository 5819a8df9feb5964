#!/usr/bin/env bash
# Makes on the emulators what Terraform makes in the cloud: the bucket, the topics and the push subscriptions.
#
#   wire-emulators.sh INITIATOR_URL TRANSPORTER_URL API_REQUESTER_URL
set -euo pipefail

namespace=${CUTTLE_NAMESPACE:-cuttle}
project=projects/$CUTTLE_PROJECT

# 409 means that it is there already.
make() {
  local status
  status=$(curl -sS -o /dev/null -w '%{http_code}' --retry 60 --retry-delay 1 --retry-connrefused \
    -H 'content-type: application/json' -X "$1" "http://$2" -d "$3")
  [[ $status == 200 || $status == 409 ]] || { echo "$2 answered $status" >&2 && exit 1; }
}

for topic in files trigger push; do
  make PUT "$PUBSUB_EMULATOR_HOST/v1/$project/topics/$namespace-$topic" '{}'
  if [ -n "${1:-}" ]; then
    make PUT "$PUBSUB_EMULATOR_HOST/v1/$project/subscriptions/$namespace-$topic-to-${1//[^a-z0-9]/}" \
      "{\"topic\": \"$project/topics/$namespace-$topic\", \"ackDeadlineSeconds\": 600, \"pushConfig\": {\"pushEndpoint\": \"$1/\"}}"
  fi
  shift || true
done
make POST "$STORAGE_EMULATOR_HOST/storage/v1/b?project=$CUTTLE_PROJECT" \
  "{\"name\": \"${CUTTLE_BUCKET:-$CUTTLE_PROJECT-$namespace}\", \"versioning\": {\"enabled\": true}}"
