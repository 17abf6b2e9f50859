package s3api

import (
	"encoding/xml"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/google/uuid"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
)

const (
	headerBucketRegion = "X-Amz-Bucket-Region"
	maxBucketPage      = 10000
)

func (r *request) checkHealth() error {
	if ready := r.handler.config.Ready; ready != nil && ready() != nil {
		return s3err.ServiceUnavailable.New("The appliance can't serve requests now.")
	}
	return r.reply(http.StatusOK)
}

func (r *request) listBuckets() error {
	limit, err := r.count("max-buckets", maxBucketPage)
	if err != nil {
		return err
	}
	if limit < 1 || limit > maxBucketPage {
		return invalidArgument("max-buckets", r.query("max-buckets"), "max-buckets must be from 1 to 10000.")
	}
	after, prefix, region := "", r.query("prefix"), r.query("bucket-region")
	if token := r.query("continuation-token"); token != "" {
		if after, err = parseToken(token); err != nil {
			return err
		}
	}
	buckets, err := r.objects.ListBuckets(r.call.Actor)
	if err != nil {
		return err
	}
	buckets = slices.DeleteFunc(buckets, func(b *catalog.Bucket) bool {
		return b.Name <= after || !strings.HasPrefix(b.Name, prefix) || region != "" && region != b.RegionName()
	})
	w := &r.xml
	w.Begin("ListAllMyBucketsResult", s3xml.Amazon)
	r.writeAccount("Owner", r.actor.Principal.Tenant.ID)
	w.Optional("Prefix", prefix)
	// A client that asks for no page gets every bucket, since it may know nothing of tokens.
	if len(buckets) > limit && r.target.Query.Has("max-buckets") {
		buckets = buckets[:limit]
		w.Text("ContinuationToken", formatToken(buckets[limit-1].Name))
	}
	w.Open("Buckets")
	for _, b := range buckets {
		w.Open("Bucket")
		w.Text("Name", b.Name)
		w.Time("CreationDate", b.Created.Time())
		w.Text("BucketRegion", b.RegionName())
		w.Close("Bucket")
	}
	w.Close("Buckets")
	return r.replyXML("ListAllMyBucketsResult")
}

// bucketConfiguration takes any root, as Amazon does: clients spell it in more than one way.
type bucketConfiguration struct {
	Region     string              `xml:"LocationConstraint"`
	Tags       tagSet              `xml:"Tags"`
	Compliance *complianceDocument `xml:"SGCompliance"`
	Directory  *struct{}           `xml:"Bucket"`
}

func (r *request) createBucket() error {
	template, err := r.describeBucket()
	if err != nil {
		return err
	}
	if err := r.requestedACL(); err != nil {
		return err
	}
	template.ACL = r.actor.ACL.Stored()
	if template.Ownership, err = r.requestedOwnership(); err != nil {
		return err
	}
	const headerLock = "X-Amz-Bucket-Object-Lock-Enabled"
	template.Lock.Enabled = r.flag(headerLock)
	if value := r.header(headerLock); !template.Lock.Enabled && value != "" && !strings.EqualFold(value, "false") {
		return invalidArgument(strings.ToLower(headerLock), value, "x-amz-bucket-object-lock-enabled is true or false.")
	}
	r.actor.NewBucket = &template
	if _, err := r.objects.CreateBucket(r.call, template); err != nil && !r.repeats(err, &template) {
		return err
	}
	r.set("Location", "/"+r.call.Bucket)
	return r.reply(http.StatusOK)
}

// repeats reports whether a creation failed only because its bucket is there already. Amazon calls that a
// success in its original region. Here it is one only if the bucket has all that was asked for.
func (r *request) repeats(failure error, asked *record.Bucket) bool {
	if !errors.Is(failure, fault.BucketOwned) {
		return false
	}
	b, err := r.objects.Lookup(r.call.Bucket)
	return err == nil && b.Tenant == r.actor.Principal.Tenant.ID && b.Region == "" && asked.Region == "" &&
		(r.actor.ACL.Grants == nil || slices.Equal(b.ACL, asked.ACL)) &&
		(asked.Ownership == record.OwnershipUnset || b.Ownership == asked.Ownership) &&
		(asked.Tags == nil || slices.Equal(b.Tags, asked.Tags)) &&
		(!asked.Lock.Enabled || b.Lock.Enabled) && (!asked.Compliance.Enabled || b.Compliance == asked.Compliance)
}

// describeBucket reads the body of CreateBucket, which may be empty.
func (r *request) describeBucket() (b record.Bucket, err error) {
	var c bucketConfiguration
	if r.event.Configuration, err = r.document(maxSettingBytes); err == nil && len(r.event.Configuration) > 0 {
		err = s3xml.Decode(r.event.Configuration, &c)
	}
	if err != nil {
		return b, err
	}
	b.Tags = c.Tags.pairs()
	r.actor.Region, r.actor.Tags = c.Region, b.Tags
	regions := r.options.Regions
	if c.Region == "" && !slices.Contains(regions, record.OriginalRegion) {
		c.Region = regions[0]
	}
	if c.Region != record.OriginalRegion {
		b.Region = c.Region
	}
	switch {
	case c.Region != "" && !slices.Contains(regions, c.Region):
		return b, s3err.InvalidLocationConstraint.Newf("The region must be one of: %s.", strings.Join(regions, ", ")).With("LocationConstraint", c.Region)
	case c.Directory != nil:
		return b, s3err.XNotImplemented.New("Directory buckets aren't implemented; any bucket without versioning can append and rename.")
	case c.Compliance != nil && !r.options.AllowLegacyCompliance:
		return b, s3err.InvalidRequest.New("Legacy compliance is deprecated. Use Object Lock, or ask the admin to set s3.allow_legacy_compliance.")
	case c.Compliance != nil:
		b.Compliance, err = c.Compliance.settings()
	}
	return b, err
}

func (r *request) headBucket() error {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	r.set(headerBucketRegion, b.RegionName())
	r.set("X-Ntap-Sg-Bucket-Id", strings.ToUpper(uuid.UUID(b.UUID).String()))
	r.set("X-Ntap-Sg-Trace-Id", strconv.FormatUint(r.event.Trace, 10))
	return r.reply(http.StatusOK)
}

func (r *request) deleteBucket() error {
	if err := r.objects.DeleteBucket(r.call); err != nil {
		return err
	}
	return r.reply(http.StatusNoContent)
}

func (r *request) getBucketLocation() error {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	return r.replyValue("LocationConstraint", s3xml.Amazon, b.Region)
}

// replyValue sends a document that is one element with text.
func (r *request) replyValue(root, namespace, text string) error {
	r.xml.Begin(root, namespace)
	r.xml.Bytes = s3xml.AppendText(r.xml.Bytes, text)
	return r.replyXML(root)
}

// configure changes the bucket's settings, and answers.
func (r *request) configure(status int, change func(*catalog.Bucket)) error {
	return r.tryConfigure(status, func(b *catalog.Bucket) error {
		change(b)
		return nil
	})
}

// tryConfigure is configure for a change that the bucket's state can refuse.
func (r *request) tryConfigure(status int, change func(*catalog.Bucket) error) error {
	if err := r.objects.Configure(r.call, change); err != nil {
		return err
	}
	return r.reply(status)
}

type versioningConfiguration struct {
	XMLName   xml.Name `xml:"VersioningConfiguration"`
	Status    string   `xml:"Status,omitempty"`
	MFADelete string   `xml:"MfaDelete,omitempty"`
}

func versioningName(state record.Versioning) string {
	return [...]string{record.VersioningEnabled: enabled, record.VersioningSuspended: "Suspended"}[state]
}

func (r *request) getBucketVersioning() error {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	return replyDocument(r, versioningConfiguration{Status: versioningName(b.Versioning)})
}

func (r *request) putBucketVersioning() error {
	var c versioningConfiguration
	if err := decodeDocument(r, &c); err != nil {
		return err
	}
	if c.MFADelete == enabled {
		return s3err.XNotImplemented.New("MFA delete isn't implemented; Object Lock protects versions.")
	}
	for _, state := range [...]record.Versioning{record.VersioningEnabled, record.VersioningSuspended} {
		if c.Status == versioningName(state) {
			return r.configure(http.StatusOK, func(b *catalog.Bucket) { b.Versioning = state })
		}
	}
	return s3err.MalformedXML.New("The Status of versioning is Enabled or Suspended.")
}
