openapi: 3.1.0
info:
  title: parkd
  version: "0.1"
  description: The native API. api.md explains it.
  license: { name: MIT OR Apache-2.0, identifier: MIT OR Apache-2.0 }
servers: [{ url: "http://127.0.0.1:6001" }]
security: [{ secret: [] }]
paths:
  /apps/{id}/events:
    post:
      summary: Publish an event
      parameters:
        - &id { $ref: "#/components/parameters/id" }
        - &idempotency { name: Idempotency-Key, in: header, schema: { type: string } }
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Publish" }
            example: { channel: chat, event: message, data: { text: hi }, tags: { team: red } }
      responses:
        "200":
          description: The event is in the channel's log
          content:
            application/json:
              schema:
                type: object
                required: [ok]
                additionalProperties: false
                properties:
                  ok: { const: true }
                  id: { $ref: "#/components/schemas/Id" }
                  ids: { type: object, additionalProperties: { $ref: "#/components/schemas/Id" } }
        default: &refusal { $ref: "#/components/responses/Refusal" }
  /apps/{id}/events/batch:
    post:
      summary: Publish several events
      parameters: [*id, *idempotency]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [batch]
              properties: { batch: { type: array, minItems: 1, maxItems: 1000, items: { $ref: "#/components/schemas/Publish" } } }
            example: { batch: [{ channel: presence-room, event: message, data: 1 }] }
      responses:
        "200":
          description: All are in their logs
          content: { application/json: { schema: { type: object, required: [ok, count], properties: { ok: { const: true }, count: { type: integer } } } } }
        default: *refusal
  /app/{key}/poll:
    get:
      summary: Long or short poll
      security: &optional [{}, { token: [] }]
      parameters:
        - &key { $ref: "#/components/parameters/key" }
        - &channels { $ref: "#/components/parameters/channels" }
        - &cursor { name: cursor, in: query, description: Resume after this, schema: { type: string } }
        - &last { name: last, in: query, description: "Without a cursor, begin with the last N events", schema: { type: integer, minimum: 0 }, example: 5 }
        - &token { name: auth_token, in: query, description: For private and presence channels, schema: { type: string } }
        - &filter { name: filter, in: query, description: A tag filter as JSON, schema: { type: string } }
        - &delta { name: delta, in: query, description: Only streams act on it, schema: { enum: [fossil, "false"] } }
        - &client { name: client_id, in: query, description: Leaves out the client events with this id, schema: { type: string } }
        - { name: wait, in: query, description: "Seconds to stay parked, up to 110", schema: { type: string, default: "25" }, example: "0" }
        - { name: event_cursors, in: query, description: Adds start to the page and channel_cursor to each event, schema: { type: boolean }, example: true }
        - { name: If-None-Match, in: header, description: A cursor, schema: { type: string } }
      responses: &page
        "200":
          description: Events, or none after the wait
          headers: { ETag: { description: The cursor, schema: { type: string } } }
          content:
            application/json:
              schema:
                type: object
                required: [events, cursor, gaps]
                additionalProperties: false
                properties:
                  events: &events { type: array, items: { $ref: "#/components/schemas/Event" } }
                  start: { type: string }
                  cursor: { type: string }
                  gaps: { type: array, items: { type: string } }
                  truncated: { type: array, items: { type: string } }
                  closed: { $ref: "#/components/schemas/Record" }
                  members: { type: object, additionalProperties: { type: array, items: { type: object, required: [id, info] } } }
        "304": { description: "No events, and the cursor came in If-None-Match" }
        default: *refusal
    post:
      summary: The same, with the parameters in a body
      security: *optional
      parameters: [*key]
      requestBody: &subscription
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Subscription" }
            example: { channels: [chat, { name: news, last: 5 }], wait: 0 }
      responses: *page
  /app/{key}/sse:
    get:
      summary: Server-sent events, a record in each
      security: *optional
      parameters: [*key, *channels, *cursor, *last, *token, *filter, *delta, *client, { name: Last-Event-ID, in: header, schema: { type: string } }]
      responses: &sse
        "200": { description: A stream, content: { text/event-stream: { schema: { $ref: "#/components/schemas/Record" } } } }
        default: *refusal
    post: { summary: "The same, with a body", security: *optional, parameters: [*key], requestBody: *subscription, responses: *sse }
  /app/{key}/stream:
    get:
      summary: A record on each line
      security: *optional
      parameters: [*key, *channels, *cursor, *last, *token, *filter, *delta, *client]
      responses: &stream
        "200": { description: A stream, content: { application/x-ndjson: { schema: { $ref: "#/components/schemas/Record" } } } }
        default: *refusal
    post: { summary: "The same, with a body", security: *optional, parameters: [*key], requestBody: *subscription, responses: *stream }
  /app/{key}/publish:
    post:
      summary: Send a client event
      security: [{ token: [] }]
      parameters: [*key]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [channel, event]
              properties: { channel: { type: string }, event: { type: string, pattern: "^client-" }, data: {}, auth_token: { type: string }, client_id: { type: string } }
            example: { channel: presence-room, event: client-typing, data: {} }
      responses: &ok
        "200": { description: Done, content: { application/json: { schema: { type: object, required: [ok], properties: { ok: { const: true } } } } } }
        default: *refusal
  /app/{key}/ws:
    get:
      summary: A WebSocket, with a record in each text frame
      description: It may open without channels, and name them in commands, which api.md describes.
      security: *optional
      parameters: [*key, *channels, *cursor, *last, *token, *filter, *delta, *client]
      responses:
        "101": { description: Upgraded }
        default: *refusal
  /apps/{id}/channels:
    get:
      summary: The occupied channels
      description: With any pagination parameter, the answer is a page as for history.
      parameters: [*id, { name: filter_by_prefix, in: query, schema: { type: string }, example: presence- }]
      responses:
        "200":
          description: The channels
          content: { application/json: { schema: { type: object, required: [channels], properties: { channels: { type: array, items: { $ref: "#/components/schemas/Channel" } } } } } }
        default: *refusal
  /apps/{id}/channels/{name}:
    get:
      summary: One channel
      parameters: [*id, &name { name: name, in: path, required: true, schema: { type: string }, example: presence-room }]
      responses:
        "200": { description: The channel, content: { application/json: { schema: { $ref: "#/components/schemas/Channel" } } } }
        default: *refusal
  /apps/{id}/channels/{name}/users:
    get:
      summary: A presence channel's members
      parameters: [*id, *name]
      responses:
        "200":
          description: The members
          content:
            application/json:
              schema: { type: object, required: [users], properties: { users: { type: array, items: { type: object, required: [id, user_info], properties: { id: { type: string } } } } } }
        default: *refusal
  /apps/{id}/channels/{name}/events:
    get:
      summary: A channel's history
      parameters:
        - *id
        - *name
        - { name: paginate_position, in: query, description: An array that meta gave, schema: { type: string } }
        - { name: paginate_count, in: query, schema: { type: integer, minimum: 1, maximum: 50, default: 20 }, example: 10 }
        - { name: paginate_direction, in: query, schema: { enum: [before, after, around] }, example: around }
        - { name: paginate_including, in: query, schema: { type: boolean } }
        - { name: paginate_page_order, in: query, schema: { enum: [desc, asc] } }
      responses:
        "200":
          description: A page
          content:
            application/json:
              schema:
                type: object
                required: [meta, data]
                properties:
                  meta: { type: object, properties: { next_before_position: &position { type: [array, "null"] }, next_after_position: *position } }
                  data: *events
        default: *refusal
    delete: { summary: Clear a channel's history, parameters: [*id, *name], responses: *ok }
  /apps/{id}/events/log:
    get:
      summary: The app's latest 20 events
      parameters: [*id]
      responses:
        "200": { description: Newest first, content: { application/json: { schema: { type: object, required: [events], properties: { events: *events } } } } }
        default: *refusal
  /apps/{id}/cursor:
    get:
      summary: A cursor at the present, for a page that is about to be rendered
      parameters: [*id, *channels]
      responses:
        "200": { description: The cursor, content: { application/json: { schema: { type: object, required: [cursor], properties: { cursor: { type: string } } } } } }
        default: *refusal
  /apps/{id}/connections:
    get:
      summary: The number of subscribers
      parameters: [*id]
      responses:
        "200": { description: The count, content: { application/json: { schema: { type: object, required: [connections] } } } }
        default: *refusal
  /apps/{id}/users/{user}/props:
    post:
      summary: Change a user's properties, all at once or not at all
      parameters: [*id, &user { name: user, in: path, required: true, schema: { type: string }, example: "7" }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: [array, object]
              maxItems: 250
              items:
                type: object
                required: [op, key]
                properties: { op: { enum: [update_or_create, set_once, add, delete, append, union, exclude] }, key: { type: string }, value: {} }
            example: [{ op: add, key: logins, value: 1 }]
      responses: &props
        "200":
          description: All of the user's properties
          content: { application/json: { schema: { type: object, required: [ok, props], properties: { props: { type: object } } } } }
        default: *refusal
    get:
      summary: Read a user's properties
      parameters: [*id, *user]
      responses: *props
  /apps/{id}/users/{user}/terminate_connections:
    post:
      summary: End a user's subscriptions
      parameters: [*id, *user]
      responses: *ok
  /health:
    get: { summary: Whether the process serves, security: [], responses: *ok }
  /ready:
    get: { summary: Whether to send new clients here, security: [], responses: *ok }
  /stats:
    get:
      summary: Totals, and an app's own counts with its secret
      security: [{}, { secret: [] }]
      responses:
        "200": { description: The counts, content: { application/json: { schema: { type: object, required: [connections, channels, apps] } } } }
  /metrics:
    get:
      summary: Prometheus metrics
      security: []
      responses: { "200": { description: The metrics, content: { text/plain: { schema: { type: string } } } } }
components:
  securitySchemes:
    secret: { type: http, scheme: bearer, description: The app's secret }
    token: { type: http, scheme: bearer, bearerFormat: JWT }
  parameters:
    id: { name: id, in: path, required: true, schema: { type: string }, example: app-id }
    key: { name: key, in: path, required: true, schema: { type: string }, example: app-key }
    channels: { name: channel, in: query, required: true, schema: { type: array, maxItems: 100, items: { type: string } }, example: [chat] }
  responses:
    Refusal:
      description: The cause
      content:
        application/json:
          schema: { type: object, required: [ok, error, code], properties: { ok: { const: false }, error: { type: string }, code: { type: integer }, channel: { type: string } } }
  schemas:
    Id: { type: string, pattern: "^[0-9]+$" }
    Publish:
      type: object
      required: [data]
      oneOf: [{ required: [channel] }, { required: [channels] }]
      anyOf: [{ required: [event] }, { required: [name] }]
      properties:
        channel: { type: string }
        channels: { type: array, minItems: 1, maxItems: 100, items: { type: string } }
        event: { type: string }
        name: { type: string }
        data: { description: Any JSON value }
        socket_id: { type: string }
        tags: &tags { type: object, maxProperties: 32, additionalProperties: { type: string } }
        idempotency_key: { type: string }
        delta: { type: boolean }
    Subscription:
      type: object
      required: [channels]
      properties:
        channels:
          type: array
          maxItems: 100
          items:
            type: [string, object]
            required: [name]
            properties: { name: { type: string }, last: { type: integer }, filter: { type: object }, cursor: { type: [string, integer] }, must_resume: { type: boolean }, members: { type: boolean }, delta: { type: [string, boolean] } }
        cursor: { type: string }
        last: { type: integer, minimum: 0 }
        cursors: { type: array, maxItems: 100, items: { type: string } }
        event_cursors: { type: boolean }
        wait: { type: [number, string] }
        filter: { type: object }
        auth_token: { type: string }
        client_id: { type: string }
        delta: { type: [string, boolean] }
    Event:
      type: object
      required: [id, channel, event, data]
      additionalProperties: false
      properties: { id: { $ref: "#/components/schemas/Id" }, channel: { type: string }, event: { type: string }, data: {}, tags: *tags, user_id: { type: string }, channel_cursor: { type: string } }
    Record:
      description: An event with its cursor, or a control record whose event begins with "parkd:"
      type: object
      required: [event]
      properties: { event: { type: string }, cursor: { type: string }, channel: { type: string }, id: { $ref: "#/components/schemas/Id" }, data: {}, reason: { type: string }, code: { type: integer }, truncated: { type: array }, delta: { type: string }, base: { const: true } }
    Channel:
      type: object
      required: [name, type, subscriber_count, occupied, app_id]
      additionalProperties: false
      properties:
        name: { type: string }
        type: { enum: [public, private, presence] }
        subscriber_count: { type: integer }
        user_count: { type: integer }
        occupied: { type: boolean }
        app_id: { type: string }
