package s3api

import (
	"net/http"

	"github.com/basaltstore/basalt/appliance/jobs/services/mirror"
	"github.com/basaltstore/basalt/appliance/jobs/services/notify"
	"github.com/basaltstore/basalt/appliance/jobs/services/search"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/s3api/s3xml"
)

// getSetting returns the handler that sends one of a bucket's documents as it is stored.
func getSetting(kind record.Setting, otherwise func(*request) error) func(*request) error {
	return func(r *request) error {
		b, err := r.objects.Bucket(r.call)
		if err != nil {
			return err
		}
		if b.Settings[kind] == nil {
			return otherwise(r)
		}
		return r.replyWith(http.StatusOK, "application/xml", b.Settings[kind])
	}
}

// serviceRules is the document of a platform service.
type serviceRules interface {
	Check(known func(endpoint.URN, ...endpoint.Service) error) error
}

func (r *request) readServiceRules(rules serviceRules) error {
	b, err := readSetting(r, &rules)
	if err != nil {
		return err
	}
	return rules.Check(r.handler.config.Services.Known(b.Tenant))
}

func (r *request) putReplication() error {
	var rules mirror.Configuration
	if err := r.readServiceRules(&rules); err != nil {
		return err
	}
	return storeSetting(r, record.SettingReplication, rules, s3xml.Amazon)
}

func (r *request) putNotification() error {
	var rules notify.Configuration
	if err := r.readServiceRules(&rules); err != nil {
		return err
	}
	if len(rules.Topics) == 0 {
		return r.configure(http.StatusOK, func(b *catalog.Bucket) { b.Settings[record.SettingNotification] = nil })
	}
	return storeSetting(r, record.SettingNotification, rules, s3xml.Amazon)
}

func (r *request) putMetadataNotification() error {
	var rules search.Configuration
	if err := r.readServiceRules(&rules); err != nil {
		return err
	}
	return storeSetting(r, record.SettingMetadataNotification, rules, s3xml.StorageGRID)
}
