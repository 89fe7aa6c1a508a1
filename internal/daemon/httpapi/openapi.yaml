# What the OpenAPI file says beyond the .proto files. After a change, run buf generate.
openapiOptions:
  file:
    - file: lwm2msms/v1/gateway.proto
      option:
        info:
          title: lwm2m-sms
          version: v1
          description: The gRPC service lwm2msms.v1.GatewayService as JSON. A refusal gives its reason in details[0].reason.
        securityDefinitions:
          security:
            token:
              type: TYPE_API_KEY
              in: IN_HEADER
              name: Authorization
              description: The word Bearer, a space and the token.
        security:
          - securityRequirement:
              token: {}
  method:
    - method: lwm2msms.v1.GatewayService.Submit
      option: &idempotent
        parameters:
          headers:
            - name: Idempotency-Key
              type: STRING
              description: Repeating the call under the same key costs no second SMS.
    - method: lwm2msms.v1.GatewayService.SubmitBatch
      option: *idempotent
    - method: lwm2msms.v1.GatewayService.WakeDevice
      option: *idempotent
    - method: lwm2msms.v1.GatewayService.WakeFleet
      option: *idempotent
    - method: lwm2msms.v1.GatewayService.CreateJob
      option: *idempotent
    - method: lwm2msms.v1.GatewayService.Subscribe
      option:
        produces:
          - text/event-stream
          - application/json
        parameters:
          headers:
            - name: Last-Event-ID
              type: STRING
              description: Start after this event, whatever after_id says.
        responses:
          "200":
            description: Server-sent events.
            # OpenAPI 2.0 has no schema for a stream.
            schema:
              jsonSchema:
                description: The data of each event is an Event, as JSON.
