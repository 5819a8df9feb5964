resource "google_storage_bucket" "files" {
  project                     = var.project
  name                        = local.bucket
  location                    = var.region
  uniform_bucket_level_access = true
  public_access_prevention    = "enforced"

  # A file that is overwritten before the initiator has taken it can then still be read.
  versioning {
    enabled = true
  }

  # Only old versions go by age. Files are deleted by the sweep, which knows whether they are finished.
  lifecycle_rule {
    condition {
      with_state                 = "ARCHIVED"
      days_since_noncurrent_time = 7
    }
    action {
      type = "Delete"
    }
  }

  lifecycle_rule {
    condition {
      age = 1
    }
    action {
      type = "AbortIncompleteMultipartUpload"
    }
  }

  depends_on = [google_project_service.api]
}

data "google_storage_project_service_account" "agent" {
  project    = var.project
  depends_on = [google_project_service.api]
}

resource "google_pubsub_topic_iam_member" "storage_agent" {
  project = var.project
  topic   = google_pubsub_topic.service["initiator"].name
  role    = "roles/pubsub.publisher"
  member  = "serviceAccount:${data.google_storage_project_service_account.agent.email_address}"
}

resource "google_storage_notification" "outbound" {
  bucket             = google_storage_bucket.files.name
  topic              = google_pubsub_topic.service["initiator"].id
  payload_format     = "NONE"
  event_types        = ["OBJECT_FINALIZE"]
  object_name_prefix = var.outbound
  depends_on         = [google_pubsub_topic_iam_member.storage_agent]
}
