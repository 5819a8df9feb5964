resource "google_cloud_run_v2_service" "service" {
  for_each            = local.services
  project             = var.project
  location            = var.region
  name                = "${var.namespace}-${each.key}"
  ingress             = each.key == "extractor" && var.drive_push ? "INGRESS_TRAFFIC_ALL" : "INGRESS_TRAFFIC_INTERNAL_ONLY"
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
        limits            = { cpu = "1", memory = each.value.memory }
        cpu_idle          = true
        startup_cpu_boost = true
      }

      dynamic "env" {
        for_each = local.environment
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

  depends_on = [google_project_iam_member.service, google_storage_bucket_iam_member.service]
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
