package s3api

import (
	"net/http"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/jobs/services/mirror"
	"github.com/basaltstore/basalt/appliance/jobs/services/notify"
	"github.com/basaltstore/basalt/appliance/jobs/services/search"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/s3api/cors"
	"github.com/basaltstore/basalt/s3api/s3xml"
)

// setting is a bucket's setting that is stored as one XML document. Its operations
// are made from this description, so it needs no handlers and no rows in operations.go.
type setting struct {
	kind        record.Setting
	subresource string
	// A setting that has no DELETE leaves remove out.
	get, put, remove settingOperation

	// parse reads and checks the body of a PUT, and returns the document to store. Nil removes the setting.
	parse func(*request) ([]byte, error)
	// missing answers a GET if the bucket doesn't have the setting. Otherwise the document is sent as it is stored.
	missing func(*request) error
	// customGet, if it is set, answers every GET instead.
	customGet func(*request) error
}

// settingOperation is an operation's name, and the permission that it needs.
type settingOperation struct {
	name   string
	action policy.Action
}

func settings() []setting {
	return []setting{{
		kind: record.SettingCORS, subresource: "cors",
		get:     settingOperation{"GetBucketCors", policy.GetBucketCORS},
		put:     settingOperation{"PutBucketCors", policy.PutBucketCORS},
		remove:  settingOperation{"DeleteBucketCors", policy.PutBucketCORS},
		parse:   parseCORS,
		missing: absent("NoSuchCORSConfiguration"),
	}, {
		kind: record.SettingLifecycle, subresource: "lifecycle",
		get:       settingOperation{"GetBucketLifecycleConfiguration", policy.GetLifecycleConfiguration},
		put:       settingOperation{"PutBucketLifecycleConfiguration", policy.PutLifecycleConfiguration},
		remove:    settingOperation{"DeleteBucketLifecycle", policy.PutLifecycleConfiguration},
		parse:     parseLifecycle,
		customGet: (*request).getLifecycle,
	}, {
		kind: record.SettingReplication, subresource: "replication",
		get:     settingOperation{"GetBucketReplication", policy.GetReplicationConfiguration},
		put:     settingOperation{"PutBucketReplication", policy.PutReplicationConfiguration},
		remove:  settingOperation{"DeleteBucketReplication", policy.DeleteReplicationConfiguration},
		parse:   parseReplication,
		missing: absent("ReplicationConfigurationNotFoundError"),
	}, {
		kind: record.SettingNotification, subresource: "notification",
		get:     settingOperation{"GetBucketNotificationConfiguration", policy.GetBucketNotification},
		put:     settingOperation{"PutBucketNotificationConfiguration", policy.PutBucketNotification},
		parse:   parseNotification,
		missing: unset("NotificationConfiguration", ""),
	}, {
		kind: record.SettingMetadataNotification, subresource: "x-ntap-sg-metadata-notification",
		get:     settingOperation{"GetBucketMetadataNotification", policy.GetBucketMetadataNotification},
		put:     settingOperation{"PutBucketMetadataNotification", policy.PutBucketMetadataNotification},
		remove:  settingOperation{"DeleteBucketMetadataNotification", policy.DeleteBucketMetadataNotification},
		parse:   parseMetadataNotification,
		missing: absent("NoSuchConfiguration"),
	}}
}

// settingOperations returns the rows that the settings add to the table of operations.
func settingOperations() (rows []operation) {
	for _, s := range settings() {
		rows = append(rows,
			row(s.get.name, get, onBucket, s.subresource, s.get.action, s.serveGet, audit.Get),
			row(s.put.name, put, onBucket, s.subresource, s.put.action, s.servePut, audit.Put))
		if s.remove.name != "" {
			rows = append(rows, row(s.remove.name, remove, onBucket, s.subresource, s.remove.action, s.serveDelete, audit.Delete))
		}
	}
	return rows
}

func (s *setting) serveGet(r *request) error {
	if s.customGet != nil {
		return s.customGet(r)
	}
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	if b.Settings[s.kind] == nil {
		return s.missing(r)
	}
	return r.replyWith(http.StatusOK, "application/xml", b.Settings[s.kind])
}

func (s *setting) servePut(r *request) error {
	document, err := s.parse(r)
	if err != nil {
		return err
	}
	// Escaping may have made it longer than it was sent.
	if len(document) > catalog.MaxSettingSize {
		return tooLong(catalog.MaxSettingSize)
	}
	return r.configure(http.StatusOK, func(b *catalog.Bucket) { b.Settings[s.kind] = document })
}

func (s *setting) serveDelete(r *request) error {
	return r.configure(http.StatusNoContent, func(b *catalog.Bucket) { b.Settings[s.kind] = nil })
}

// readSetting authorizes a request before it decodes the body, because the verdict
// on the document would tell a stranger what the admin has configured.
func readSetting[Document any](r *request, document *Document) (*catalog.Bucket, error) {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return nil, err
	}
	return b, decodeDocument(r, document)
}

func parseCORS(r *request) (document []byte, err error) {
	if r.event.Configuration, err = r.document(cors.MaxBytes); err != nil {
		return nil, err
	}
	rules, err := cors.Parse(r.event.Configuration)
	if err != nil {
		return nil, err
	}
	return s3xml.Encode(rules, s3xml.Amazon)
}

// serviceRules is the document of a platform service.
type serviceRules interface {
	Check(known func(endpoint.URN, ...endpoint.Service) error) error
}

// readServiceRules decodes the body into rules, and checks that they name only the tenant's endpoints.
func readServiceRules(r *request, rules serviceRules) error {
	b, err := readSetting(r, &rules)
	if err != nil {
		return err
	}
	return rules.Check(r.handler.config.Services.Known(b.Tenant))
}

func parseReplication(r *request) ([]byte, error) {
	var rules mirror.Configuration
	if err := readServiceRules(r, &rules); err != nil {
		return nil, err
	}
	return s3xml.Encode(rules, s3xml.Amazon)
}

func parseNotification(r *request) ([]byte, error) {
	var rules notify.Configuration
	if err := readServiceRules(r, &rules); err != nil {
		return nil, err
	}
	if len(rules.Topics) == 0 {
		return nil, nil // This setting has no DELETE. An empty document removes it.
	}
	return s3xml.Encode(rules, s3xml.Amazon)
}

func parseMetadataNotification(r *request) ([]byte, error) {
	var rules search.Configuration
	if err := readServiceRules(r, &rules); err != nil {
		return nil, err
	}
	return s3xml.Encode(rules, s3xml.StorageGRID)
}
