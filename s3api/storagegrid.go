package s3api

import (
	"encoding/xml"
	"net/http"

	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
)

func parseConsistency(name string) (record.Consistency, error) {
	if level, known := record.ParseConsistency(name); known {
		return level, nil
	}
	return 0, invalidArgument("consistency", name, "The consistency is all, strong-global, strong-site, read-after-new-write or available.")
}

func (r *request) getBucketConsistency() error {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	return r.replyValue("Consistency", s3xml.StorageGRID, b.Consistency.String())
}

// settingInQuery returns the value of the operation's sub-resource.
func (r *request) settingInQuery() string {
	value := r.query(r.op.subresource)
	r.event.Configuration = []byte(value)
	return value
}

func (r *request) putBucketConsistency() error {
	level, err := parseConsistency(r.settingInQuery())
	if err != nil {
		return err
	}
	return r.configure(http.StatusOK, func(b *catalog.Bucket) { b.Consistency = level })
}

func switchName(on bool) string {
	if on {
		return "enabled"
	}
	return "disabled"
}

func (r *request) getBucketLastAccessTime() error {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	return r.replyValue("LastAccessTime", s3xml.StorageGRID, switchName(b.LastAccessTime))
}

func (r *request) putBucketLastAccessTime() error {
	value := r.settingInQuery()
	on := value == switchName(true)
	if value != switchName(on) {
		return invalidArgument(r.op.subresource, value, "The last access time is enabled or disabled.")
	}
	return r.configure(http.StatusOK, func(b *catalog.Bucket) { b.LastAccessTime = on })
}

func (r *request) getStorageUsage() error {
	buckets, err := r.objects.Usage(r.call.Actor)
	if err != nil {
		return err
	}
	var count, size int64
	for _, b := range buckets {
		count, size = count+b.Objects, size+b.Bytes
	}
	w := &r.xml
	w.Begin("UsageResult", s3xml.StorageGRID)
	w.Text("CalculationTime", r.actor.Now.UTC().Format("2006-01-02T15:04:05.000000Z"))
	w.Int("ObjectCount", count)
	w.Int("DataBytes", size)
	w.Open("Buckets")
	for _, b := range buckets {
		w.Open("Bucket")
		w.Text("Name", b.Bucket.Name)
		w.Int("ObjectCount", b.Objects)
		w.Int("DataBytes", b.Bytes)
		w.Close("Bucket")
	}
	w.Close("Buckets")
	return r.replyXML("UsageResult")
}

type complianceDocument struct {
	XMLName    xml.Name `xml:"SGCompliance"`
	Minutes    *int64   `xml:"RetentionPeriodMinutes"`
	LegalHold  *bool    `xml:"LegalHold"`
	AutoDelete *bool    `xml:"AutoDelete"`
}

func (d *complianceDocument) settings() (record.LegacyCompliance, error) {
	if d.Minutes == nil || d.LegalHold == nil || d.AutoDelete == nil || *d.Minutes < 1 {
		return record.LegacyCompliance{}, s3err.MalformedXML.New("SGCompliance needs a RetentionPeriodMinutes of at least 1, LegalHold and AutoDelete.")
	}
	return record.LegacyCompliance{Enabled: true, RetentionMinutes: *d.Minutes, LegalHold: *d.LegalHold, AutoDelete: *d.AutoDelete}, nil
}

func (r *request) getBucketCompliance() error {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	if !b.Compliance.Enabled {
		return s3err.XNoSuchBucketCompliance.New("The bucket doesn't have legacy compliance.")
	}
	r.xml.Begin("SGCompliance", s3xml.StorageGRID)
	r.xml.Int("RetentionPeriodMinutes", b.Compliance.RetentionMinutes)
	r.xml.Bool("LegalHold", b.Compliance.LegalHold)
	r.xml.Bool("AutoDelete", b.Compliance.AutoDelete)
	return r.replyXML("SGCompliance")
}

func (r *request) putBucketCompliance() error {
	var d complianceDocument
	if err := decodeDocument(r, &d); err != nil {
		return err
	}
	settings, err := d.settings()
	if err != nil {
		return err
	}
	return r.configure(http.StatusOK, func(b *catalog.Bucket) { b.Compliance = settings })
}
