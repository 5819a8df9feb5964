resource "google_service_account" "service" {
  for_each     = local.services
  project      = var.project
  account_id   = "${var.namespace}-${each.key}"
  display_name = "Cuttle ${each.key}"
  depends_on   = [google_project_service.api]
}

resource "google_project_iam_member" "service" {
  for_each = merge([for name, service in local.services : { for role in service.roles : "${name} ${role}" => { name = name, role = role } }]...)
  project  = var.project
  role     = each.value.role
  member   = "serviceAccount:${google_service_account.service[each.value.name].email}"
}

# The initiator moves files, the api-requester reads them and writes failures, and the transporter deletes old ones.
resource "google_storage_bucket_iam_member" "service" {
  for_each = local.services
  bucket   = google_storage_bucket.files.name
  role     = "roles/storage.objectUser"
  member   = "serviceAccount:${google_service_account.service[each.key].email}"
}

resource "google_secret_manager_secret_iam_member" "api_requester" {
  for_each  = setunion(var.secrets, var.config_secrets)
  project   = var.project
  secret_id = each.key
  role      = "roles/secretmanager.secretAccessor"
  member    = "serviceAccount:${google_service_account.service["api-requester"].email}"
}

resource "google_secret_manager_secret_iam_member" "renews" {
  for_each  = var.renewed_secrets
  project   = var.project
  secret_id = basename(each.key)
  role      = "roles/secretmanager.secretVersionManager"
  member    = "serviceAccount:${google_service_account.service[dirname(each.key)].email}"
}

# Pub/Sub and the scheduler call the services as this account, which can do nothing else.
resource "google_service_account" "invoker" {
  project      = var.project
  account_id   = "${var.namespace}-invoker"
  display_name = "Cuttle push and tick"
  depends_on   = [google_project_service.api]
}

resource "google_service_account_iam_member" "pubsub_signs" {
  service_account_id = google_service_account.invoker.name
  role               = "roles/iam.serviceAccountTokenCreator"
  member             = local.pubsub_agent
  depends_on         = [google_pubsub_topic.service]
}

resource "google_cloud_run_v2_service_iam_member" "invoker" {
  for_each = local.services
  project  = var.project
  location = var.region
  name     = google_cloud_run_v2_service.service[each.key].name
  role     = "roles/run.invoker"
  member   = "serviceAccount:${google_service_account.invoker.email}"
}

resource "google_secret_manager_secret_iam_member" "extractor" {
  for_each  = var.extractor ? setunion(var.source_secrets, var.config_source_secrets) : toset([])
  project   = var.project
  secret_id = each.key
  role      = "roles/secretmanager.secretAccessor"
  member    = "serviceAccount:${google_service_account.service["extractor"].email}"
}
