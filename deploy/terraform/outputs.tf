output "drop_files_in" {
  value = "gs://${google_storage_bucket.files.name}/${var.outbound}"
}

output "grant_access_to" {
  description = "The account that calls the targets, unless a config entry has credentials of its own."
  value       = google_service_account.service["api-requester"].email
}

output "initiator_url" {
  value = google_cloud_run_v2_service.service["initiator"].uri
}

output "environment" {
  description = "The variables that point the cuttle command at this installation."
  value       = join(" ", [for name, value in local.environment : "${name}='${value}'"])
}

output "extractor" {
  description = "The account that calls the sources, and the address to give as a Drive source's pushUrl."
  value       = var.extractor ? { account = google_service_account.service["extractor"].email, url = google_cloud_run_v2_service.service["extractor"].uri } : null
}
