# The route of each RPC, as google.api.HttpRule has it. After a change, run buf generate.
type: google.api.Service
config_version: 3
http:
  rules:
    - selector: lwm2msms.v1.GatewayService.Submit
      post: /v1/operations
      body: spec
    - selector: lwm2msms.v1.GatewayService.SubmitBatch
      post: /v1/operations/batch
      body: "*"
    - selector: lwm2msms.v1.GatewayService.ListOperations
      get: /v1/operations
    - selector: lwm2msms.v1.GatewayService.GetOperation
      get: /v1/operations/{id}
    - selector: lwm2msms.v1.GatewayService.WaitOperation
      get: /v1/operations/{id}/wait
    - selector: lwm2msms.v1.GatewayService.CancelOperation
      post: /v1/operations/{id}/cancel
      body: "*"
    - selector: lwm2msms.v1.GatewayService.ListObservations
      get: /v1/observations
    - selector: lwm2msms.v1.GatewayService.CancelObservation
      post: /v1/observations/{id}/cancel
      body: "*"
    - selector: lwm2msms.v1.GatewayService.PutDevices
      post: /v1/devices
      body: "*"
    - selector: lwm2msms.v1.GatewayService.ListDevices
      get: /v1/devices
    - selector: lwm2msms.v1.GatewayService.GetDevice
      get: /v1/devices/{device}
    - selector: lwm2msms.v1.GatewayService.UpdateDevice
      patch: /v1/devices/{device}
      body: "*"
    - selector: lwm2msms.v1.GatewayService.DeleteDevice
      delete: /v1/devices/{device}
    - selector: lwm2msms.v1.GatewayService.GetTimeline
      get: /v1/devices/{device}/timeline
    - selector: lwm2msms.v1.GatewayService.ListObjects
      get: /v1/objects
    - selector: lwm2msms.v1.GatewayService.EncodeValue
      post: /v1/values/encode
      body: "*"
    - selector: lwm2msms.v1.GatewayService.WakeDevice
      post: /v1/devices/{endpoint}/wake
      body: "*"
    - selector: lwm2msms.v1.GatewayService.ReportHeard
      post: /v1/devices/{endpoint}/heard
      body: "*"
    - selector: lwm2msms.v1.GatewayService.ReportRegistration
      post: /v1/registrations
      body: "*"
    - selector: lwm2msms.v1.GatewayService.SyncRegistrations
      post: /v1/registrations/sync
      body: "*"
    - selector: lwm2msms.v1.GatewayService.WakeFleet
      post: /v1/fleet-wakes
      body: "*"
    - selector: lwm2msms.v1.GatewayService.GetBatch
      get: /v1/fleet-wakes/{batch}
    - selector: lwm2msms.v1.GatewayService.CreateJob
      post: /v1/jobs
      body: "*"
    - selector: lwm2msms.v1.GatewayService.PlanJob
      post: /v1/job-plans
      body: "*"
    - selector: lwm2msms.v1.GatewayService.ListJobs
      get: /v1/jobs
    - selector: lwm2msms.v1.GatewayService.GetJob
      get: /v1/jobs/{name}
    - selector: lwm2msms.v1.GatewayService.WaitJob
      get: /v1/jobs/{name}/wait
    - selector: lwm2msms.v1.GatewayService.ListJobResults
      get: /v1/jobs/{name}/results
    - selector: lwm2msms.v1.GatewayService.CancelJob
      post: /v1/jobs/{name}/cancel
      body: "*"
    - selector: lwm2msms.v1.GatewayService.RetryJob
      post: /v1/jobs/{name}/retry
      body: "*"
    - selector: lwm2msms.v1.GatewayService.ListUsage
      get: /v1/usage
    - selector: lwm2msms.v1.GatewayService.GetLifetimeUsage
      get: /v1/lifetime-usage
    - selector: lwm2msms.v1.GatewayService.SetLifetimeUsage
      post: /v1/lifetime-usage
      body: "*"
    - selector: lwm2msms.v1.GatewayService.GetStatus
      get: /v1/status
    - selector: lwm2msms.v1.GatewayService.Subscribe
      get: /v1/events
    - selector: lwm2msms.v1.GatewayService.Acknowledge
      post: /v1/events/acknowledge
      body: "*"
