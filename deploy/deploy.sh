#!/usr/bin/env bash
# From an empty Google Cloud project with billing to a working installation. Run it again to upgrade, or after a failure.
#
#   deploy/deploy.sh [--yes] PROJECT [REGION]
#
# On a terminal it asks before it builds and applies, unless --yes is given. CUTTLE_NAMESPACE and CUTTLE_CONFIG are
# honoured. Further settings go in deploy/terraform/terraform.tfvars, and are remembered. See docs/cloud.md.
set -euo pipefail

root=$(CDPATH='' cd "$(dirname "$0")/.." && pwd)
folder=$root/deploy/terraform
namespace=${CUTTLE_NAMESPACE:-cuttle}
config=${CUTTLE_CONFIG:-config_api.json}
step=
has_changed=false
# The addresses in Terraform's state, one a line.
resources=

fail() {
  printf 'error: %s\n' "$*" >&2
  exit 2
}
warn() { printf 'warning: %s\n' "$*" >&2; }
begin() {
  step=$1
  echo "== $step"
}
finish() {
  local code=$?
  rm -rf "$scratch"
  if [ "$code" = 0 ] || [ -z "$step" ]; then return; fi
  if $has_changed; then
    echo "Stopped at: $step. Mend the cause and run the same command again: it keeps what is done." >&2
  else
    echo "Stopped at: $step. Nothing was changed." >&2
  fi
}

cloud() { gcloud --project "$project" --quiet "$@"; }
infrastructure() { terraform -chdir="$folder" "$@"; }
cuttle() { "${cuttle_command[@]}" --config "$config" "$@"; }
# New accounts and grants take a minute or two to be known everywhere.
pause() {
  echo "Trying again in a minute." >&2
  sleep 60
}
patiently() { "$@" || { pause && "$@"; } || { pause && "$@"; }; }
has_resource() { grep -Eq "^$1" <<<"$resources"; }
# The second column of the line of a table ($2) that begins with $1.
look_up() { awk -v key="$1" '$1 == key { print $2 }' <<<"$2"; }

read_arguments() {
  local usage='usage: deploy/deploy.sh [--yes] PROJECT [REGION]' argument
  project=
  given_region=
  asks=false
  if [ -t 0 ] && [ -t 1 ]; then asks=true; fi
  for argument in "$@"; do
    case $argument in
      -y | --yes) asks=false ;;
      -h | --help) echo "$usage" && exit 0 ;;
      '') [ -n "$project" ] || fail "the project is empty. $usage" ;;
      -*) fail "there is no option $argument. $usage" ;;
      *)
        [ -z "$given_region" ] || fail "$usage"
        if [ -z "$project" ]; then project=$argument; else given_region=$argument; fi
        ;;
    esac
  done
  if [ -z "$project" ]; then echo "$usage" >&2 && exit 1; fi
  [[ $project =~ ^[a-z][a-z0-9-]*[a-z0-9]$ ]] || fail "$project is no project id: \`gcloud projects list\` shows yours"
  [[ $given_region =~ ^([a-z]+-[a-z]+[0-9]+)?$ ]] || fail "$given_region is no region: write it as in europe-west1"
  [[ $namespace =~ ^[a-z][a-z0-9-]{0,14}[a-z0-9]$ ]] ||
    fail "CUTTLE_NAMESPACE must be 2 to 16 lower-case letters, digits and hyphens"
  state_bucket=$project-$namespace-deploy
  builder=$namespace-builder@$project.iam.gserviceaccount.com
}

# Unreleased builds share a version number. One that knows other config keys would grant other secrets.
is_of_this_version() {
  command cuttle deployment --help >/dev/null 2>&1 &&
    [ "$(command cuttle config schema 2>/dev/null)" = "$(<"$root/docs/config.schema.json")" ]
}

check_tools() {
  type -P gcloud >/dev/null || fail "gcloud is missing: https://cloud.google.com/sdk/docs/install"
  type -P terraform >/dev/null || fail "Terraform is missing: https://developer.hashicorp.com/terraform/install"
  local version
  version=$(terraform version)
  if [[ $version =~ ^Terraform\ v(0\.|1\.[0-4]\.) ]]; then fail "Terraform must be 1.5 or newer"; fi
  if type -P cuttle >/dev/null && is_of_this_version; then
    cuttle_command=("$(type -P cuttle)")
  elif type -P cargo >/dev/null; then
    echo "Compiling cuttle, as none of this version is installed. The first time, that takes some minutes."
    cuttle_command=(cargo run --quiet --manifest-path "$root/Cargo.toml" --)
  else
    fail "cuttle is missing, or older than this script: install it as README.md says"
  fi
}

check_project() {
  cloud auth print-access-token >/dev/null || fail "gcloud is not signed in: run \`gcloud auth login\`"
  cloud auth application-default print-access-token >/dev/null ||
    fail "Terraform and cuttle are not signed in: run \`gcloud auth application-default login\`"
  project_number=$(cloud projects describe "$project" --format 'value(projectNumber)') ||
    fail "the project $project does not exist, or you may not see it"
  local billing
  if ! billing=$(cloud billing projects describe "$project" --format 'value(billingEnabled)' 2>/dev/null); then
    warn "you may not see whether $project has billing. Without it, the first change will fail"
  elif [ "$billing" != True ]; then
    fail "the project $project has no billing: link an account with \`gcloud billing projects link $project\`"
  fi
}

open_state() {
  # They may be another installation's, and `terraform destroy` must not find them beside this one's state.
  rm -f "$folder/deployed.auto.tfvars"
  printf 'terraform {\n  backend "gcs" {}\n}\n' >"$folder/backend.tf"
  infrastructure init -input=false -reconfigure -backend-config "bucket=$state_bucket" -backend-config prefix=terraform >/dev/null
}

# The installation's settings become TF_VAR_ variables. Terraform ranks those lowest, so any that are given now win.
recall_settings() {
  # A list, because a failed `describe` would pass for "there is none", and an upgrade for a first installation.
  buckets=$(cloud storage buckets list --format 'value(name,location)')
  state_region=$(look_up "$state_bucket" "$buckets" | tr '[:upper:]' '[:lower:]')
  installed_region=
  [ -n "$state_region" ] || return 0
  open_state
  infrastructure state pull >"$scratch/state.json"
  [ -s "$scratch/state.json" ] || return 0
  resources=$(infrastructure state list)
  cuttle deployment settings "$scratch/state.json" >"$scratch/settings"
  local name value variable
  while read -r name value; do
    variable=TF_VAR_$name
    if [ "$name" = region ]; then
      installed_region=$value
    elif [ -z "${!variable:-}" ]; then
      export "$variable=$value"
    fi
  done <"$scratch/settings"
}

# Asks Terraform what an expression comes to. The folder has only the variables, so it needs no provider and no state.
evaluate() {
  local answer
  answer=$(terraform -chdir="$scratch/variables" console <<<"\"value=\${$1}\"") || fail "Terraform refuses the settings"
  sed -n 's/^"value=\(.*\)"$/\1/p' <<<"$answer" | grep . || fail "Terraform cannot work out $1: $answer"
}

choose_settings() {
  export TF_VAR_region=${given_region:-${TF_VAR_region:-${installed_region:-${state_region:-us-central1}}}}
  export TF_VAR_database=${TF_VAR_database:-$namespace-ledger}

  mkdir "$scratch/variables"
  local file
  for file in "$folder"/{variables.tf,terraform.tfvars,terraform.tfvars.json,*.auto.tfvars,*.auto.tfvars.json}; do
    if [ -f "$file" ] && [ "$file" != "$folder/deployed.auto.tfvars" ]; then cp "$file" "$scratch/variables"; fi
  done
  printf '%s = "%s"\n' project "$project" namespace "$namespace" image_repository none image_tag none \
    >"$scratch/variables/deployed.auto.tfvars"
  region=$(evaluate var.region)
  [ "$region" = "${given_region:-$region}" ] || fail "the settings in $folder have the region $region, not $given_region"
  if [ "$region" != "${installed_region:-$region}" ] && has_resource 'google_(storage_bucket|firestore_database)\.'; then
    fail "this installation is in $installed_region, and its bucket and database cannot move to $region." \
      "Leave out the region. For a second installation, set CUTTLE_NAMESPACE"
  fi
  database=$(evaluate var.database)
  has_extractor=$(evaluate var.extractor)
  bucket=$(evaluate "coalesce(var.bucket, \"$project-$namespace\")")
  echo "Region $region, bucket $bucket, database $database."
}

# Returns 1 if a list cannot be had, as before its API is enabled.
check_region() {
  local product regions
  for product in scheduler firestore; do
    regions=$(cloud "$product" locations list --format 'value(locationId)' 2>/dev/null) || return 1
    grep -qx "$region" <<<"$regions" || fail "the region $region has no $product. Choose one of: ${regions//$'\n'/ }"
  done
}

# Sets target_secrets, source_secrets and renewed_secrets to those of this project that the config names, as items of a Terraform list.
check_config() {
  cuttle --project "$project" deployment secrets --extractor "$has_extractor" >"$scratch/secrets"
  target_secrets=
  source_secrets=
  renewed_secrets=
  local service owner name version renewed state missing=
  while read -r -u 3 service owner name version renewed; do
    if [ "$owner" != "$project" ] && [ "$owner" != "$project_number" ]; then
      warn "the secret $name is in the project $owner. Give $namespace-$service@$project.iam.gserviceaccount.com" \
        "roles/secretmanager.secretAccessor${renewed:+ and roles/secretmanager.secretVersionManager} on it yourself"
      continue
    fi
    state=$(cloud secrets versions describe "$version" --secret "$name" --format 'value(state)') || state=
    if [ "$state" != ENABLED ]; then missing+=" $name"; fi
    if [ "$service" = extractor ]; then source_secrets+="\"$name\", "; else target_secrets+="\"$name\", "; fi
    if [ -n "$renewed" ]; then renewed_secrets+="\"$service/$name\", "; fi
  done 3<"$scratch/secrets"
  [ -z "$missing" ] || fail "the config names secrets that $project lacks, or that have no enabled version:$missing. Make each with
  gcloud services enable secretmanager.googleapis.com --project $project
  gcloud secrets create NAME --project $project --data-file=FILE"
}

# A commit's images are built once. Sources that git does not vouch for are built each time.
choose_tag() {
  local changes
  if [ -e "$root/.git" ] && changes=$(git -C "$root" status --porcelain --untracked-files=no 2>/dev/null) && [ -z "$changes" ]; then
    tag=$(git -C "$root" rev-parse --short=12 HEAD)
  else
    tag=$(date -u +%Y%m%d-%H%M%S)
  fi
  repository=$region-docker.pkg.dev/$project/$namespace
}

# A database that exists, and that Terraform did not make, is used as it is.
choose_whether_to_create_database() {
  create_database=true
  if has_resource 'google_firestore_database\.'; then return; fi
  local databases
  databases=$(patiently cloud firestore databases list --format 'value(name,type)')
  case $(look_up "projects/$project/databases/$database" "$databases") in
    '') ;;
    FIRESTORE_NATIVE) create_database=false ;;
    *) fail "the database $database is in Datastore mode. Set \`database\` to a new name in $folder/terraform.tfvars" ;;
  esac
}

# Kept, so that `terraform destroy` needs no arguments.
write_variables() {
  cat >"$folder/deployed.auto.tfvars" <<END
project               = "$project"
region                = "$region"
namespace             = "$namespace"
image_repository      = "$repository"
image_tag             = "$tag"
database              = "$database"
create_database       = $create_database
config_secrets        = [${target_secrets%, }]
config_source_secrets = [${source_secrets%, }]
renewed_secrets       = [${renewed_secrets%, }]
END
}

prepare_project() {
  cloud services enable \
    {artifactregistry,cloudbuild,cloudresourcemanager,cloudscheduler,firestore,iam,pubsub,serviceusage,storage}.googleapis.com
  $is_region_checked || check_region || warn "Google does not say whether $region has Cloud Scheduler and Firestore"
  choose_whether_to_create_database
  if [ -z "$state_region" ]; then
    cloud storage buckets create "gs://$state_bucket" --location "$region" --uniform-bucket-level-access --public-access-prevention
    open_state
  fi
  write_variables
  if [ -n "$(look_up "$bucket" "$buckets")" ] && ! has_resource 'google_storage_bucket\.'; then
    fail "the bucket $bucket exists, and is not this installation's. Set \`bucket\` to a new name in $folder/terraform.tfvars.
Or take it over, with \`database\` set there to that of its ledger, if it has one:
  terraform -chdir=$folder import google_storage_bucket.files $project/$bucket"
  fi
}

# Only a plan that has passed this is ever applied.
make_plan() {
  infrastructure plan -input=false -lock-timeout=2m -out "$scratch/plan"
  infrastructure show -json "$scratch/plan" >"$scratch/plan.json"
  cuttle deployment review "$scratch/plan.json"
}

confirm() {
  $asks || return 0
  local answer
  read -r -p "Build the images and apply this plan? [y/N] " answer || answer=
  case $answer in
    y | Y | yes) ;;
    *) fail "the plan was not applied" ;;
  esac
}

prepare_accounts() {
  # Pub/Sub's own account gets roles in the plan, and a new project has none until it is asked for.
  has_resource 'google_service_account_iam_member\.pubsub_signs' ||
    patiently cloud beta services identity create --service pubsub.googleapis.com
  cloud artifacts repositories describe "$namespace" --location "$region" >/dev/null 2>&1 ||
    patiently cloud artifacts repositories create "$namespace" --location "$region" --repository-format docker
  cloud iam service-accounts describe "$builder" >/dev/null 2>&1 || cloud iam service-accounts create "$namespace-builder"
  local member=(--member "serviceAccount:$builder")
  patiently cloud projects add-iam-policy-binding "$project" "${member[@]}" --role roles/logging.logWriter --condition None >/dev/null
  patiently cloud storage buckets add-iam-policy-binding "gs://$state_bucket" "${member[@]}" --role roles/storage.objectViewer >/dev/null
  patiently cloud artifacts repositories add-iam-policy-binding "$namespace" --location "$region" "${member[@]}" \
    --role roles/artifactregistry.writer >/dev/null
}

has_images() {
  local service
  for service in initiator transporter api-requester extractor; do
    cloud artifacts docker images describe "$repository/cuttle-$service:$tag" >/dev/null 2>&1 || return 1
  done
}

build_images() {
  if has_images; then
    echo "Those of $tag are there already."
    return
  fi
  echo "This compiles Cuttle on a small machine, and may take an hour."
  local try began
  for try in 1 2 3; do
    began=$SECONDS
    cloud builds submit "$root" --config "$root/deploy/cloudbuild.yaml" --ignore-file .dockerignore \
      --service-account "projects/$project/serviceAccounts/$builder" --gcs-source-staging-dir "gs://$state_bucket/source" \
      --substitutions "_REPOSITORY=$repository,_TAG=$tag" && return
    # A grant that is not known yet fails it at once. Anything later would only fail again.
    if [ "$try" = 3 ] || ((SECONDS - began > 180)); then return 1; fi
    pause
  done
}

apply_plan() {
  local try
  for try in 1 2 3; do
    infrastructure apply -input=false -lock-timeout=2m "$scratch/plan" && return
    if [ "$try" = 3 ]; then return 1; fi
    pause
    make_plan
  done
}

read_arguments "$@"
scratch=$(mktemp -d)
trap finish EXIT

begin "Checking the tools and the project"
check_tools
check_project

begin "Reading the installation's settings"
recall_settings
choose_settings
is_region_checked=true
[ "$region" = "$installed_region" ] || check_region || is_region_checked=false
choose_tag

begin "Checking the config"
check_config

begin "Preparing the project"
has_changed=true
prepare_project

begin "Planning"
make_plan
confirm

begin "Building the images"
prepare_accounts
build_images

begin "Applying the plan"
apply_plan

begin "Storing the config"
environment=$(infrastructure output -raw environment)
drop_files_in=$(infrastructure output -raw drop_files_in)
grant_access_to=$(infrastructure output -raw grant_access_to)
eval "export $environment"
patiently cuttle config push

begin "Sending a dry-run file through the installation"
cuttle deployment test

cat <<END

Drop files in $drop_files_in
Give $grant_access_to access in each target (docs/cloud.md).
To point the cuttle command at this installation:
  export $environment
END
