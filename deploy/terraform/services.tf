locals {
  # Whether a service takes calls from outside the project's network. Only the extractor then takes them from anyone.
  takes_outside_calls = { initiator = var.initiator_ingress == "all", extractor = var.drive_push }

  # Cloud Run gives one CPU up to 4 GiB, two up to 8, and four up to 16.
  resized = {
    for name, gb in var.memory_gb : name => { cpu = gb <= 4 ? "1" : gb <= 8 ? "2" : "4", memory = "${gb}Gi" }
  }
  memory_environment = { for name, gb in var.memory_gb : name => { CUTTLE_MEMORY_MB = tostring(gb * 1024) } }

  # The route relies on Cloud Run's check of the caller, which drive_push turns off.
  own_environment = { extractor = { CUTTLE_BACKFILL_ROUTE = var.drive_push ? "false" : "true" } }
}

resource "google_cloud_run_v2_service" "service" {
  for_each            = local.services
  project             = var.project
  location            = var.region
  name                = "${var.namespace}-${each.key}"
  ingress             = lookup(local.takes_outside_calls, each.key, false) ? "INGRESS_TRAFFIC_ALL" : "INGRESS_TRAFFIC_INTERNAL_ONLY"
  deletion_protection = false

  # Drive's notifications carry no Google identity. The extractor checks their channel's token itself.
  invoker_iam_disabled = each.key == "extractor" && var.drive_push

  template {
    service_account                  = google_service_account.service[each.key].email
    timeout                          = "600s"
    max_instance_request_concurrency = each.value.concurrency

    scaling {
      min_instance_count = 0
      max_instance_count = var.max_instances
    }

    containers {
      image = "${var.image_repository}/cuttle-${each.key}:${var.image_tag}"

      resources {
        limits            = try(local.resized[each.key], { cpu = "1", memory = each.value.memory })
        cpu_idle          = true
        startup_cpu_boost = true
      }

      dynamic "env" {
        for_each = merge(local.environment, try(local.memory_environment[each.key], {}), try(local.own_environment[each.key], {}))
        content {
          name  = env.key
          value = env.value
        }
      }

      startup_probe {
        period_seconds    = 1
        timeout_seconds   = 1
        failure_threshold = 60
        http_get {
          path = "/health"
        }
      }
    }
  }

  depends_on = [google_project_iam_member.service, google_storage_bucket_iam_member.service, google_firestore_database.ledger]
}

resource "google_cloud_scheduler_job" "tick" {
  project          = var.project
  region           = var.region
  name             = "${var.namespace}-tick"
  schedule         = "* * * * *"
  attempt_deadline = "120s"

  http_target {
    http_method = "POST"
    uri         = "${google_cloud_run_v2_service.service["transporter"].uri}/tick"

    oidc_token {
      service_account_email = google_service_account.invoker.email
      audience              = google_cloud_run_v2_service.service["transporter"].uri
    }
  }

  depends_on = [google_cloud_run_v2_service_iam_member.invoker]
}

# One job makes one call at a time, so a long pull delays other sources by up to its nine minutes.
resource "google_cloud_scheduler_job" "sources" {
  count            = var.extractor ? 1 : 0
  project          = var.project
  region           = var.region
  name             = "${var.namespace}-sources"
  schedule         = "* * * * *"
  attempt_deadline = "600s"

  http_target {
    http_method = "POST"
    uri         = "${google_cloud_run_v2_service.service["extractor"].uri}/tick"

    oidc_token {
      service_account_email = google_service_account.invoker.email
      audience              = google_cloud_run_v2_service.service["extractor"].uri
    }
  }

  depends_on = [google_cloud_run_v2_service_iam_member.invoker]
}
