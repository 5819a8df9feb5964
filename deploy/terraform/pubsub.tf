locals {
  pubsub_agent = "serviceAccount:service-${data.google_project.this.number}@gcp-sa-pubsub.iam.gserviceaccount.com"
}

resource "google_pubsub_topic" "service" {
  for_each   = local.chain
  project    = var.project
  name       = "${var.namespace}-${each.value.topic}"
  depends_on = [google_project_service.api]
}

resource "google_pubsub_subscription" "push" {
  for_each             = local.chain
  project              = var.project
  name                 = "${var.namespace}-${each.key}"
  topic                = google_pubsub_topic.service[each.key].id
  ack_deadline_seconds = 600

  expiration_policy {
    ttl = ""
  }

  retry_policy {
    minimum_backoff = "2s"
    maximum_backoff = "60s"
  }

  # A dead letter loses no work, which the sweep finds in the ledger. It shows that a service cannot do its job.
  dead_letter_policy {
    dead_letter_topic     = google_pubsub_topic.dead_letters.id
    max_delivery_attempts = 10
  }

  push_config {
    push_endpoint = "${google_cloud_run_v2_service.service[each.key].uri}/"

    oidc_token {
      service_account_email = google_service_account.invoker.email
      audience              = google_cloud_run_v2_service.service[each.key].uri
    }
  }

  depends_on = [google_cloud_run_v2_service_iam_member.invoker]
}

resource "google_pubsub_topic" "dead_letters" {
  project    = var.project
  name       = "${var.namespace}-dead-letters"
  depends_on = [google_project_service.api]
}

resource "google_pubsub_subscription" "dead_letters" {
  project = var.project
  name    = "${var.namespace}-dead-letters"
  topic   = google_pubsub_topic.dead_letters.id

  expiration_policy {
    ttl = ""
  }
}

resource "google_pubsub_topic_iam_member" "dead_letters" {
  project = var.project
  topic   = google_pubsub_topic.dead_letters.name
  role    = "roles/pubsub.publisher"
  member  = local.pubsub_agent
}

resource "google_pubsub_subscription_iam_member" "dead_letters" {
  for_each     = local.chain
  project      = var.project
  subscription = google_pubsub_subscription.push[each.key].name
  role         = "roles/pubsub.subscriber"
  member       = local.pubsub_agent
}
