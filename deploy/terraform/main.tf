terraform {
  required_version = ">= 1.5"

  required_providers {
    google = {
      source  = "hashicorp/google"
      version = "~> 6.50"
    }
  }
}

locals {
  bucket = coalesce(var.bucket, "${var.project}-${var.namespace}")

  # Each service, the topic that is pushed to it, and the roles that it needs in the project.
  # Publishing is granted project-wide because `cuttle config push` makes a topic for each config entry.
  chain = {
    initiator = {
      topic       = "files"
      concurrency = 4
      memory      = "2Gi"
      roles       = ["roles/datastore.user", "roles/pubsub.publisher"]
    }
    transporter = {
      topic       = "trigger"
      concurrency = 80
      memory      = "512Mi"
      roles       = ["roles/datastore.user", "roles/pubsub.publisher", "roles/pubsub.subscriber"]
    }
    api-requester = {
      topic       = "push"
      concurrency = 20
      memory      = "1Gi"
      roles       = ["roles/datastore.user", "roles/pubsub.publisher"]
    }
  }

  extractor = {
    topic       = null
    concurrency = 20
    memory      = "2Gi"
    roles       = ["roles/datastore.user", "roles/pubsub.publisher", "roles/bigquery.jobUser"]
  }
  services = merge(local.chain, { for name, service in { extractor = local.extractor } : name => service if var.extractor })

  environment = {
    CUTTLE_PROJECT        = var.project
    CUTTLE_NAMESPACE      = var.namespace
    CUTTLE_BUCKET         = local.bucket
    CUTTLE_DATABASE       = var.database
    CUTTLE_OUTBOUND       = var.outbound
    CUTTLE_RETENTION_DAYS = tostring(var.retention_days)
  }
}

resource "google_project_service" "api" {
  for_each = toset([
    "cloudscheduler", "firestore", "iam", "logging", "monitoring", "pubsub", "run", "secretmanager", "storage",
    # The targets' APIs, which cost nothing until they are called.
    "analytics", "bigquery", "datamanager", "dfareporting", "doubleclicksearch", "drive", "googleads", "sheets",
  ])
  project            = var.project
  service            = "${each.key}.googleapis.com"
  disable_on_destroy = false
}

data "google_project" "this" {
  project_id = var.project
}
