package metrics

import (
	"context"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/basaltstore/basalt/daemon/api"
)

// stateCollector turns the reports of the admin API into metrics, so that the two can't disagree.
type stateCollector struct{ source Source }

// Describe sends nothing: which metrics exist depends on the hardware.
func (stateCollector) Describe(chan<- *prometheus.Desc) {}

func (c stateCollector) Collect(out chan<- prometheus.Metric) {
	status, err := c.source.Status(context.Background())
	if err != nil {
		return
	}
	s := series{out: out}
	s.machine(status)
	if grid := status.Grid; grid != nil {
		s.with("grid", grid.ID).member(status)
		// The head alone reports what all nodes share, so that nothing is counted or alerted on twice.
		if !grid.IsHead() || status.Health == api.HealthUnavailable {
			return
		}
		s.grid(status)
	}
	s.pool(status)
	s.room(status)
	s.work(status)
	s.clients(status)
	for _, drive := range status.Drives {
		s.with("drive", drive.ID).with("path", drive.Path).drive(drive)
	}
	tenants, _ := c.source.Tenants(context.Background()) // absent series say that it failed
	for _, tenant := range tenants {
		s := series{out: out}.with("tenant", tenant.Name)
		s.put("tenant_objects", "Versions that a tenant holds.", float64(tenant.Objects))
		s.put("tenant_bytes", "Bytes that a tenant holds, as clients see them.", float64(tenant.Bytes))
		if tenant.QuotaBytes > 0 {
			s.put("tenant_quota_bytes", "A tenant's quota.", float64(tenant.QuotaBytes))
		}
	}
}

// series writes metrics that share some labels.
type series struct {
	out           chan<- prometheus.Metric
	names, values []string
}

func (s series) with(name, value string) series {
	n := len(s.names)
	return series{s.out, append(s.names[:n:n], name), append(s.values[:n:n], strings.ToValidUTF8(value, "?"))}
}

func (s series) put(name, help string, value float64) {
	kind := prometheus.GaugeValue
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	s.out <- prometheus.MustNewConstMetric(prometheus.NewDesc(namespace+"_"+name, help, s.names, nil), kind, value, s.values...)
}

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// machine reports what each node of a grid has for itself.
func (s series) machine(status api.Status) {
	s.with("version", status.Version).with("io", status.IO).put("info", "Always 1.", 1)
	s.put("attention", "1 while `basalt status` has something for the admin to do.", truth(status.Attention))
	s.put("state_dir_free_bytes", "Bytes free on the state directory's file system.", float64(status.StateDirFreeBytes))
	for name, sensor := range map[string]api.Sensor{"power": status.Machine.Power, "temperature": status.Machine.Temperature} {
		if sensor.Level != "absent" {
			s.with("sensor", name).put("machine_alarm", "1 on battery, or while the machine is too hot.", truth(sensor.Alarmed()))
		}
	}
	for _, mount := range status.Mounts {
		s.with("path", mount.Path).put("mount_up", "1 if a configured mount is served.", truth(mount.Mounted))
		s.with("path", mount.Path).put("mount_requests_total", "Requests that the kernel has sent to a mount.", float64(mount.Requests))
	}
	if audit := status.Audit; audit != nil {
		s.put("audit_lines_total", "Lines written to the audit log.", float64(audit.Written))
		s.put("audit_lost_lines_total", "Lines that the audit log's disk couldn't take.", float64(audit.Lost))
		s.put("audit_failing", "1 while the audit log can't be written.", truth(audit.Failing))
	}
}

func (s series) pool(status api.Status) {
	for _, health := range []api.Health{api.HealthOK, api.HealthDegraded, api.HealthReadOnly} {
		s.with("health", string(health)).put("pool_health", "1 for the state that the pool is in.", truth(health == status.Health))
	}
	s.put("damaged_items", "Damaged records and lost cloud copies that have been met, up to 100.", float64(len(status.Damaged)))
	s.put("pool_parity", "Drives that may fail.", float64(status.Parity))
	s.put("pool_unsafe_bytes", "Raw bytes that a respread has yet to make as safe as new data.", float64(status.UnsafeBytes))
	s.put("pool_used_bytes", "Raw bytes in use, over all drives.", float64(status.UsedBytes))
	s.put("pool_free_bytes", "Raw bytes that are free for clients, over all drives.", float64(status.FreeBytes))
	s.put("pool_usable_bytes", "Bytes of large objects that still fit.", float64(status.UsableBytes))
	s.put("pool_compression_ratio", "Plain bytes over stored bytes, before parity.", status.CompressionRatio)
}

func (s series) room(status api.Status) {
	s.put("pool_reserved_bytes", "Raw bytes that are kept back for the journal and for repairs.", float64(status.ReservedBytes))
	s.put("pool_full_ratio", "From 0 for an empty pool to 1 for one that takes no more.", status.FullRatio)
	s.put("pool_full", "1 while writes are refused for lack of room.", truth(status.Full))
	s.put("pool_shrunk", "1 while a class has fewer drives than it should.", truth(len(status.Shortages) > 0))
	s.put("spares_ready", "Spares that can take a member's place.", float64(len(status.Spares)))
	s.put("spares_unfit", "Drives at spares' paths that won't be used.", float64(len(status.UnfitSpares)))
	for _, class := range status.Classes {
		s.with("class", class.Name).put("class_full_ratio", "From 0 for an empty class to 1 for one that takes no more.", class.FullRatio)
	}
	for _, quota := range status.Quotas {
		if s := s.with("tenant", quota.Tenant); quota.Bucket == "" {
			s.put("tenant_quota_used_bytes", "Bytes that count against a tenant's quota.", float64(quota.UsedBytes))
		} else {
			s = s.with("bucket", quota.Bucket)
			s.put("bucket_quota_bytes", "A bucket's quota.", float64(quota.LimitBytes))
			s.put("bucket_quota_used_bytes", "Bytes that count against a bucket's quota.", float64(quota.UsedBytes))
		}
	}
}

func (s series) work(status api.Status) {
	for _, job := range status.Jobs {
		s := s.with("kind", job.Kind)
		s.put("job_done_bytes", "What a running job has done.", float64(job.DoneBytes))
		s.put("job_size_bytes", "What a running job has to do in all.", float64(job.TotalBytes))
		s.put("job_paused", "1 if a job is paused or held up.", truth(job.Paused || job.Error != ""))
	}
	if scrub := status.LastScrub; scrub != nil {
		s.put("scrub_finished_timestamp_seconds", "When the last scrub ended.", float64(scrub.Finished.Unix()))
		s.put("scrub_repaired", "What the last scrub repaired.", float64(scrub.Repaired))
		s.put("scrub_unrepaired", "Damaged chunks that the last scrub could read, but not write anew.", float64(scrub.Unrepaired))
		s.put("scrub_lost", "Chunks that the last scrub found beyond repair.", float64(scrub.Lost))
	}
	for _, endpoint := range status.Endpoints {
		s := s.with("tenant", endpoint.Tenant).with("urn", endpoint.URN)
		s.put("outbox_backlog", "Messages that wait for an endpoint.", float64(endpoint.Backlog))
		s.put("outbox_failing", "1 if the last delivery to an endpoint failed.", truth(endpoint.LastError != ""))
	}
}

func (s series) drive(drive api.Drive) {
	s.with("state", drive.State).with("class", drive.Class).put("drive_info", "Always 1.", 1)
	s.put("drive_up", "1 if a drive can be read.", truth(drive.Up))
	s.put("drive_size_bytes", "A drive's size.", float64(drive.SizeBytes))
	s.put("drive_used_bytes", "Bytes in use on a drive.", float64(drive.UsedBytes))
	s.put("drive_errors_total", "Failed requests and bad checksums of a drive.", float64(drive.Errors))
	s.put("drive_read_bytes_total", "Bytes read from a drive since it came up.", float64(drive.ReadBytes))
	s.put("drive_written_bytes_total", "Bytes written to a drive since it came up.", float64(drive.WrittenBytes))
	s.put("drive_slow", "1 while a drive is far slower than its peers.", truth(drive.Slow != nil))
	if drive.HostFreeBytes != nil {
		s.put("drive_host_free_bytes", "Bytes free on the file system of an image file.", float64(*drive.HostFreeBytes))
	}
	hardware := drive.Hardware
	if hardware == nil {
		return
	}
	if hardware.Health != "unknown" {
		s.put("drive_failing", "1 if a drive predicts its own failure.", truth(hardware.Health == "failing"))
		s.put("drive_warning", "1 while a drive complains of something that is no failure, such as heat.", truth(hardware.Warning != ""))
	}
	if hardware.Celsius != nil {
		s.put("drive_temperature_celsius", "A drive's temperature.", float64(*hardware.Celsius))
	}
	if hardware.WearPercent != nil {
		s.put("drive_wear_ratio", "The share of its rated life that a drive has used.", float64(*hardware.WearPercent)/100)
	}
	if hardware.MediaErrors != nil {
		s.put("drive_media_errors_total", "Media errors that a drive has counted in its life.", float64(*hardware.MediaErrors))
	}
}
