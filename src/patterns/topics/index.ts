export type { Codec } from './codec.js';
export { router, type Router } from './router.js';
export { topic, type Topic, type TopicMessage, type TopicParams } from './topic.js';
