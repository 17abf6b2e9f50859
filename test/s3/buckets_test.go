package s3

import (
	"os"
	"regexp"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

func TestEverySettingOfANewBucketCanBeRead(t *testing.T) {
	_, c := serve(t, harness.Options{})
	for setting, code := range map[string]string{
		"accelerate": "", "acl": "", "analytics": "", "intelligent-tiering": "", "inventory": "", "location": "", "logging": "",
		"metrics": "", "notification": "", "requestPayment": "", "versioning": "", "abac": "",
		"cors": "NoSuchCORSConfiguration", "encryption": "ServerSideEncryptionConfigurationNotFoundError",
		"lifecycle": "NoSuchLifecycleConfiguration", "metrics&id=1": "NoSuchConfiguration",
		"object-lock": "ObjectLockConfigurationNotFoundError", "ownershipControls": "OwnershipControlsNotFoundError",
		"policy": "NoSuchBucketPolicy", "publicAccessBlock": "NoSuchPublicAccessBlockConfiguration",
		"replication": "ReplicationConfigurationNotFoundError", "tagging": "NoSuchTagSet", "website": "NoSuchWebsiteConfiguration",
	} {
		if a := c.do("GET /bkt?"+setting, ""); code == "" {
			a.is(200, "")
		} else {
			a.is(404, code)
		}
		c.do("GET /absent?"+setting, "").is(404, "NoSuchBucket")
		c.as(harness.OtherAccount()).do("GET /bkt?"+setting, "").is(403, "AccessDenied")
	}
	c.ok("PUT /bkt?tagging", tagsDocument("team", "storage"))
	c.ok("GET /bkt?tagging", "").says("Value", "storage")
	c.ok("DELETE /bkt?tagging", "")
	c.do("GET /bkt?tagging", "").is(404, "NoSuchTagSet")
	const rule = "<Rule><ID>old</ID><Filter><Prefix>logs/</Prefix></Filter><Status>Enabled</Status><Expiration><Days>30</Days></Expiration></Rule>"
	const minimum = "X-Amz-Transition-Default-Minimum-Object-Size: "
	for sent, want := range map[string]string{"": "all_storage_classes_128K", "varies_by_storage_class": "varies_by_storage_class"} {
		c.ok("PUT /bkt?lifecycle", "<LifecycleConfiguration>"+rule+"</LifecycleConfiguration>", minimum+sent).has(minimum + want)
		c.ok("GET /bkt?lifecycle", "").has(minimum+want).says("Rule/ID", "old").says("Filter/Prefix", "logs/").says("Rule/Prefix").says("Expiration/Days", "30")
	}
	c.do("PUT /Upper", "").is(400, "InvalidBucketName")
	c.ok("PUT /bkt", "", "X-Amz-Acl: private")
	for _, lacking := range []string{"X-Amz-Acl: public-read", "X-Amz-Bucket-Object-Lock-Enabled: true", "X-Amz-Object-Ownership: BucketOwnerEnforced"} {
		c.do("PUT /bkt", "", lacking).is(409, "BucketAlreadyOwnedByYou")
	}
}

func TestStorageGRIDExtensions(t *testing.T) {
	d, c := serve(t, harness.Options{})
	const consistency, accessTime = " /bkt?x-ntap-sg-consistency", " /bkt?x-ntap-sg-lastaccesstime"
	harness.Contains(t, c.ok("GET"+consistency, "").body, `<Consistency xmlns="http://s3.storagegrid.com/doc/2015-02-01/">read-after-new-write<`)
	for _, level := range []string{"strong-global", "strong-site", "available", "read-after-new-write", "all"} {
		c.ok("PUT"+consistency+"="+level, "")
		c.ok("GET"+consistency, "").says("Consistency", level)
	}
	c.do("PUT"+consistency+"=eventual", "").is(400, "InvalidArgument")
	c.do("GET /bkt", "", "Consistency-Control: eventual").is(400, "InvalidArgument")

	c.ok("GET"+accessTime, "").says("LastAccessTime", "disabled")
	c.do("PUT"+accessTime+"=yes", "").is(400, "InvalidArgument")
	c.ok("PUT"+accessTime+"=enabled", "")
	c.ok("GET"+accessTime, "").says("LastAccessTime", "enabled")

	c.ok("PUT /versioned", "")
	c.setVersioning("versioned", "Enabled").is(200, "")
	for _, line := range []string{"PUT /bkt/k", "PUT /bkt/k", "PUT /versioned/k", "PUT /versioned/k"} {
		c.ok(line, "12345")
	}
	c.ok("DELETE /versioned/k", "")
	usage := c.ok("GET /?x-ntap-sg-usage", "").says("Bucket/Name", "bkt", "versioned").says("ObjectCount", "3", "1", "2").says("DataBytes", "15", "5", "10")
	head := c.ok("HEAD /bkt", "")
	for text, form := range map[string]string{
		usage.text("CalculationTime"):          `\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z`,
		head.header.Get("X-Ntap-Sg-Bucket-Id"): `[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}`,
		head.header.Get("X-Ntap-Sg-Trace-Id"):  `\d+`,
	} {
		if !regexp.MustCompile("^" + form + "$").MatchString(text) {
			t.Errorf("%q isn't of the form %s", text, form)
		}
	}

	d.Stop()
	harness.Must(t, os.Remove(d.Drives[0]))
	d.Start()
	c = newCaller(t, d)
	c.do("GET /bkt/k", "").is(503, "ServiceUnavailable")
	c.holds("/bkt/k", "12345", "Consistency-Control: available")
	c.do("PUT /versioned/k", "", "Consistency-Control: all").is(503, "ServiceUnavailable")
}
